"""Clebsch–Gordan coefficients, in plain Python. Both processes import this file."""

from functools import cache
from math import factorial, prod, sqrt


@cache
def clebsch_gordan(a: int, ma: int, b: int, mb: int, c: int) -> float:
    """⟨a ma, b mb|c ma+mb⟩ by Racah's formula. Every argument is twice its spin."""
    mc = ma + mb
    if abs(ma) > a or abs(mb) > b or abs(mc) > c or not abs(a - b) <= c <= a + b:
        return 0.0

    def factorials(*doubled: int) -> int:
        return prod(factorial(n // 2) for n in doubled)

    triangle = factorials(a + b - c, a - b + c, b + c - a)
    projections = factorials(a + ma, a - ma, b + mb, b - mb, c + mc, c - mc)
    first_k = max(0, b - c - ma, a - c + mb)
    last_k = min(a + b - c, a - ma, b + mb)
    series = sum(
        (-1) ** (k // 2)
        / factorials(k, a + b - c - k, a - ma - k, b + mb - k, c - b + ma + k, c - a - mb + k)
        for k in range(first_k, last_k + 1, 2)
    )
    return sqrt((c + 1) * triangle * projections / factorials(a + b + c + 2)) * series
