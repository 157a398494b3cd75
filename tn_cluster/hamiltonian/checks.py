"""Turn what a user passes for a Hamiltonian into clean values, or say what is wrong with it."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine import memory

ROUNDING = 2e-8
"""How far two integrals that should be equal may differ: each may have been rounded by 1e-8."""

RELATIVE_NOISE = 1e-12
"""Floating-point noise, as a share of the integrals. It matters in units far from the hartree."""

_ORTHONORMALITY = 1e-8
"""How far UᵀU of a rotation may lie from the identity."""

_HUGE_NORB = 10**50
"""A larger number of orbitals, as from a damaged file, would overflow the count of bytes."""

# Together these generate the 8-fold symmetry of (pq|rs).
_GENERATORS = {"(qp|rs)": (1, 0, 2, 3), "(pq|sr)": (0, 1, 3, 2), "(rs|pq)": (2, 3, 0, 1)}


def require_memory(norb: int, what: str = "A Hamiltonian", copies: float = 1.5) -> None:
    """Refuse `norb` orbitals if so many `copies` of their n⁴ integrals exceed the memory budget.

    The default leaves room for the packed arrays that they are made from.
    """
    eri_bytes = 8 * float(min(norb, _HUGE_NORB)) ** 4
    memory.require(
        copies * eri_bytes, f"{what} with {norb} orbitals", "Choose a smaller active space."
    )


def real_array(value: object, name: str) -> np.ndarray:
    """`value` as a finite float64 array, copied only if its type must change."""
    array = _numeric(value, name).astype(np.float64, copy=False)
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        first = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        where = f" at index {list(map(int, first))}" if array.ndim else ""
        raise InputError(f"{name} holds NaN or infinity{where}; check the step that made it.")
    return array


def real_number(value: object, name: str) -> float:
    """`value` as one finite float."""
    array = real_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def whole_number(value: object) -> int | None:
    """`value` as an int if it is a whole number (and not a bool), else None."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    if isinstance(value, numbers.Integral):
        return int(value)
    return int(float(value)) if float(value).is_integer() else None


def one_electron(h1: ArrayLike) -> np.ndarray:
    """A new, exactly symmetric copy of `h1`."""
    h1 = real_array(h1, "h1")
    if h1.ndim != 2 or h1.shape[0] != h1.shape[1] or not h1.size:
        unrestricted = h1.ndim == 3 and len(h1) == 2
        hint = " Separate α and β integrals are not supported." if unrestricted else ""
        raise InputError(f"h1 has shape {h1.shape}; it must be (norb, norb), with norb ≥ 1.{hint}")
    asymmetry = np.abs(h1 - h1.T)
    if asymmetry.max() > _tolerance(h1):
        p, q = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"h1 is not symmetric: h1[{p}, {q}] is {h1[p, q]:.10g} but h1[{q}, {p}] is "
            f"{h1[q, p]:.10g}. Give both triangles of a Hermitian Hamiltonian."
        )
    return np.ascontiguousarray(0.5 * (h1 + h1.T))


def two_electron(eri: ArrayLike, norb: int) -> np.ndarray:
    """A new four-index copy of `eri`, with exact 8-fold symmetry."""
    eri = _numeric(eri, "eri")
    npair = norb * (norb + 1) // 2
    full = (norb, norb, norb, norb)
    square = (norb**2, norb**2)
    fourfold = (npair, npair)
    eightfold = (npair * (npair + 1) // 2,)
    if eri.shape not in (full, square, fourfold, eightfold):
        raise InputError(
            f"eri has shape {eri.shape}, but h1 has {norb} orbitals. Give shape {full} or "
            f"{square}, or pack it as PySCF does, to {fourfold} or {eightfold}."
        )
    require_memory(norb)
    eri = real_array(eri, "eri")
    # The copy is filled and averaged in slabs, so that no second array of its size is made.
    pair = pair_index(*np.ogrid[:norb, :norb])
    copy = np.empty(full)
    if eri.shape == eightfold:
        for p, slab in enumerate(copy):
            slab[:] = eri[pair_index(pair[p][:, None], np.arange(npair))][:, pair]
        return copy
    if eri.shape == fourfold:
        for p, slab in enumerate(copy):
            slab[:] = eri[pair[p]][:, pair]
    else:
        copy.reshape(eri.shape)[:] = eri
    _require_eightfold(copy)
    _average_permutations(copy)
    return copy


def _average_permutations(eri: np.ndarray) -> None:
    """Replace each integral by the mean of the eight that should equal it."""
    for p in range(len(eri)):
        summed = eri[p, : p + 1] + eri[: p + 1, p]
        eri[p, : p + 1] = eri[: p + 1, p] = summed + summed.transpose(0, 2, 1)
    for p in range(len(eri)):
        mean = 0.125 * (eri[p, :, : p + 1] + eri[: p + 1, :, p].transpose(2, 0, 1))
        eri[p, :, : p + 1] = mean
        eri[: p + 1, :, p] = mean.transpose(1, 2, 0)


def packed_factors(factors: ArrayLike, norb: int) -> np.ndarray:
    """A user's three-index factors as (pair p ≥ q, P)."""
    factors = _numeric(factors, "factors")
    npair = norb * (norb + 1) // 2
    if factors.shape[1:] not in ((norb, norb), (npair,)) or not factors.size:
        raise InputError(
            f"factors has shape {factors.shape}, but h1 has {norb} orbitals. Give shape "
            f"(naux, {norb}, {norb}), or pack it as PySCF does, to (naux, {npair})."
        )
    memory.require(
        12.0 * len(factors) * norb**2,
        f"A Hamiltonian with {norb} orbitals and {len(factors)} factors",
        "Choose a smaller active space.",
    )
    factors = real_array(factors, "factors")
    if factors.ndim == 2:
        return factors.T
    p, q = np.tril_indices(norb)
    packed = np.empty((npair, len(factors)))
    for index, factor in enumerate(factors):
        asymmetry = np.abs(factor - factor.T).max()
        if asymmetry > _tolerance(factor):
            raise InputError(
                f"factors[{index}] is not symmetric: it is off its transpose by {asymmetry:.1e}. "
                "Give both triangles of each factor, over real orbitals."
            )
        packed[:, index] = 0.5 * (factor[p, q] + factor[q, p])
    return packed


def pair_index(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The index of the unordered pair (p, q) in a packed lower triangle."""
    high = np.maximum(p, q)
    return high * (high + 1) // 2 + np.minimum(p, q)


def electrons(nelec: object, norb: int) -> tuple[int, int]:
    """A user's `nelec` as (nα, nβ). It is a pair, or a total that gets the lowest Sz."""
    total = whole_number(nelec)
    counts: list[int | None] = []
    if total is not None:
        counts = [total - total // 2, total // 2]
    elif isinstance(nelec, tuple | list) or (isinstance(nelec, np.ndarray) and nelec.ndim):
        counts = [whole_number(count) for count in nelec]
    match counts:
        case [int(alpha), int(beta)]:
            if min(alpha, beta) < 0 or max(alpha, beta) > norb:
                raise InputError(
                    f"nelec={nelec!r} does not fit in {norb} orbitals; nα and nβ must each "
                    f"lie between 0 and {norb}."
                )
            return alpha, beta
    raise InputError(f"nelec is {nelec!r}; give a whole number or a pair of them, (nα, nβ).")


def orthogonal(u: ArrayLike, norb: int) -> np.ndarray:
    """`u` as an orthogonal matrix over `norb` orbitals."""
    u = real_array(u, "The rotation")
    if u.shape != (norb, norb):
        raise InputError(f"The rotation has shape {u.shape}; it must be {(norb, norb)}.")
    error = np.abs(u.T @ u - np.eye(norb)).max()
    if error > _ORTHONORMALITY:
        raise InputError(
            f"The rotation is not orthogonal: UᵀU is off the identity by {error:.1e}. "
            "Orthonormalise its columns."
        )
    return u


def _numeric(value: object, name: str) -> np.ndarray:
    """`value` as an array of integers or floats, of whatever precision it has."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a regular array; give rows of equal length.") from error
    if array.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, and only real values are supported. Use real orbitals, or "
            "pass its real part if the imaginary part is zero."
        )
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be made of real numbers, not {value!r:.60}.")
    return array


def _tolerance(array: np.ndarray) -> float:
    """How far two elements of `array` that should be equal may differ."""
    largest = max(array.max(), -array.min())
    return max(ROUNDING, RELATIVE_NOISE * largest)


def _broken_symmetry(eri: np.ndarray, tolerance: float) -> str | None:
    """Describe a pair of elements that break the 8-fold symmetry, if there is one."""
    for name, axes in _GENERATORS.items():
        for p, (block, permuted) in enumerate(zip(eri, eri.transpose(axes), strict=True)):
            asymmetry = np.abs(block - permuted)
            if asymmetry.max() > tolerance:
                q, r, s = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
                where = f"[{p}, {q}, {r}, {s}]"
                return f"(pq|rs) and {name} differ by {asymmetry.max():.1e} at {where}"
    return None


def _require_eightfold(eri: np.ndarray) -> None:
    """Refuse integrals without 8-fold symmetry, and name their order if it is a known one."""
    tolerance = _tolerance(eri)
    broken = _broken_symmetry(eri, tolerance)
    if broken is None:
        return
    if _broken_symmetry(eri.transpose(0, 2, 1, 3), tolerance) is None:
        raise InputError(
            "eri is in physicists' order, ⟨pq|rs⟩. Pass eri.transpose(0, 2, 1, 3) of the "
            "four-index array, which is chemists' order, (pq|rs)."
        )
    if _broken_symmetry(eri.transpose(0, 3, 1, 2), tolerance) is None:
        raise InputError(
            "eri is in the physicists' order of OpenFermion, ⟨pq|sr⟩. Pass "
            "eri.transpose(0, 3, 1, 2) of the four-index array, which is chemists' order, (pq|rs)."
        )
    raise InputError(
        f"eri lacks the 8-fold symmetry of real orbitals: {broken}. Give every permutation of "
        "the spatial integrals (pq|rs), not antisymmetrised."
    )
