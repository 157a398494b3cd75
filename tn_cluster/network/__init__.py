"""States and operators as quimb tensor networks, and what can be measured on them."""
