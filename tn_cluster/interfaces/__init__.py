"""Ways in from outside Python code: the command line."""
