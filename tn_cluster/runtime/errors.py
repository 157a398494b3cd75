"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class MemoryBudgetError(MemoryError):
    """A job would not fit. The message gives its size and the setting to change."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped early, or its number cannot be trusted. `.converged` is then False."""
