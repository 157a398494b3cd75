"""Checks of the scalar options that solvers share."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

from tn_cluster.runtime.errors import InputError

T = TypeVar("T")


def is_integer(value: Any) -> bool:
    """Whether `value` is a Python or NumPy integer, and not a truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def threshold(name: str, value: Any) -> float:
    """`value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The threshold {name} must be a finite number, not {value!r}.")
    if float(value) < 0:
        raise InputError(f"The threshold {name} is negative ({value}); give zero or more.")
    return float(value)


def count(name: str, value: Any, minimum: int = 0) -> int:
    """`value` as an int of at least `minimum`."""
    if not is_integer(value) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Sequence[T]) -> T:
    """The member of `options` that `value` names, in any letter case."""
    key = value.lower() if isinstance(value, str) else value
    for option in options:
        if type(option) is type(key) and option == key:
            return option
    raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
