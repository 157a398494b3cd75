"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class MemoryBudgetError(MemoryError):
    """A job would not fit. The message gives its size and the setting to change."""


class SolverError(RuntimeError):
    """A solver, or the process that ran it, failed. The message has its last output."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped early, or its number cannot be trusted. `.converged` is then False."""
