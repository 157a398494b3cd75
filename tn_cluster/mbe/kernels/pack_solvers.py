"""CCSD and full CI for a pack, both through `pack_sigma.sigma`, for closed and open shells.

CCSD is solved over determinants: ⟨μ| (H − E) exp(T) |0⟩ = 0 for every single and double μ. That
needs exp(T) |0⟩ through the quadruples, and σ only through the doubles. The amplitudes are laid out
like a CI vector, for the operators τ_μ that make τ_μ |0⟩ = |μ⟩.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.kernels.fci import N_IRREPS
from tn_cluster.mbe.kernels.pack_blocks import Blocks
from tn_cluster.mbe.kernels.pack_sigma import (
    PackHamiltonian,
    PackTables,
    SigmaWork,
    sigma,
)
from tn_cluster.mbe.kernels.packs import (
    Pack,
    any_above,
    entry,
    get,
    if_above,
    larger,
    pack_of,
    put,
    smaller,
    sqrt,
)
from tn_cluster.runtime.machine.jit import hot_kernel, inlined_kernel

DIIS_SPACE = 10

ENERGY, ERROR, REFERENCE_WEIGHT = range(3)
"""The packs in a solver's `outcome`."""

_DIIS_SHIFT = 1e-12  # Steps become linearly dependent near convergence.
_SMALLEST_DENOMINATOR = 0.2  # It keeps the preconditioner positive.
_SMALLEST_MISS = 0.2  # Of the second-order estimate, as a share of it.
_SLOWEST_RATE = 0.9
_ALIGNMENT = 0.5  # The most that the residual is taken to lie along the multipliers' error.
_SMALL_WEIGHT = 0.01
_EXACT = 1e-26  # A tuple whose energy can fall by less is left alone: the rest is rounding.
_TINY = 1e-100


class Factors(NamedTuple):
    """Ways to write each string of one spin as τ_μ on another string."""

    starts: np.ndarray  # (string, irrep), flat: its first factor whose τ has that irrep.
    excitations: np.ndarray  # (factor,): the string μ.
    remainders: np.ndarray  # (factor,): the string that τ acts on.
    signs: np.ndarray  # (factor,)


class ExponentTables(NamedTuple):
    """The indices that `exponential` follows.

    A *leading* factor is a single or a double that empties the string's lowest hole. A *partner*
    is any single, or the identity, which comes first.
    """

    strings: np.ndarray  # (address, spin)
    alpha_leading: Factors
    beta_leading: Factors
    beta_partners: Factors


class CCSDWork(NamedTuple):
    """Work arrays of packs."""

    vector: np.ndarray  # (address,)
    sigma: np.ndarray  # (amplitude,)
    trials: np.ndarray  # (DIIS_SPACE, amplitude)
    steps: np.ndarray  # (DIIS_SPACE, amplitude)
    overlaps: np.ndarray  # (DIIS_SPACE, DIIS_SPACE), of the steps.
    equations: np.ndarray  # (DIIS_SPACE, DIIS_SPACE + 1)


@hot_kernel
def exponential(
    tables: PackTables,
    exponent: ExponentTables,
    max_rank: int,
    amplitudes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write exp(T) |0⟩ to `out`, up to `max_rank`.

    In each product of amplitudes, just one empties a determinant's lowest hole, and the others
    make the coefficient of a lower determinant. So c_D = Σ ± t_μ c_(D − μ), over those μ alone.
    """
    addresses = tables.addresses
    stride = addresses.shape[1]
    leading = exponent.alpha_leading
    partners = exponent.beta_partners
    put(out, 0, pack_of(1.0))
    for address in range(1, entry(tables.rank_ends, max_rank)):
        alpha = entry(exponent.strings, 2 * address)
        beta = entry(exponent.strings, 2 * address + 1)
        total = pack_of(0.0)
        if entry(tables.alpha.ranks, alpha) == 0:
            factors = exponent.beta_leading
            first = entry(factors.starts, beta * N_IRREPS)
            for j in range(first, entry(factors.starts, beta * N_IRREPS + 1)):
                excitation = entry(addresses, alpha * stride + entry(factors.excitations, j))
                remainder = entry(addresses, alpha * stride + entry(factors.remainders, j))
                total += entry(factors.signs, j) * get(amplitudes, excitation) * get(out, remainder)

        first = entry(leading.starts, alpha * N_IRREPS)
        alpha_irrep = 0
        for i in range(first, entry(leading.starts, (alpha + 1) * N_IRREPS)):
            while entry(leading.starts, alpha * N_IRREPS + alpha_irrep + 1) <= i:
                alpha_irrep += 1
            alpha_excitation = entry(leading.excitations, i)
            first_partner = entry(partners.starts, beta * N_IRREPS + alpha_irrep)
            end_partner = entry(partners.starts, beta * N_IRREPS + alpha_irrep + 1)
            if entry(tables.alpha.ranks, alpha_excitation) == 2:
                end_partner = first_partner + 1
            excitation_row = alpha_excitation * stride
            remainder_row = entry(leading.remainders, i) * stride
            for j in range(first_partner, end_partner):
                excitation = entry(addresses, excitation_row + entry(partners.excitations, j))
                remainder = entry(addresses, remainder_row + entry(partners.remainders, j))
                sign = entry(leading.signs, i) * entry(partners.signs, j)
                total += sign * get(amplitudes, excitation) * get(out, remainder)
        put(out, address, total)


@hot_kernel
def _ccsd_step(
    tables: PackTables,
    work: CCSDWork,
    denominators: np.ndarray,
    cycle: int,
    tolerance: float,
    amplitudes: np.ndarray,
    outcome: np.ndarray,
) -> bool:
    """Update the amplitudes by DIIS, from `work.vector` = exp(T) |0⟩ and its `work.sigma`.

    Return whether every tuple's energy has converged, or diverged. The energy is that of the
    Lagrangian, with the singles and doubles c of exp(T) in place of the multipliers. These differ
    from c by about ‖c‖², so that times the residual's norm measures the error.
    """
    size = len(amplitudes)
    newest = cycle % DIIS_SPACE
    energy = get(work.sigma, 0)
    excited_weight = along_vector = residual_squared = pack_of(0.0)
    for mu in range(1, size):
        weight = entry(tables.weights, mu)
        coefficient = get(work.vector, mu)
        residual = get(work.sigma, mu) - energy * coefficient
        excited_weight += weight * coefficient * coefficient
        along_vector += weight * coefficient * residual
        residual_squared += weight * residual * residual
        step = residual / get(denominators, mu)
        put(work.steps, newest * size + mu, step)
        put(work.trials, newest * size + mu, get(amplitudes, mu) - step)
    norm = 1.0 + excited_weight
    error = _ALIGNMENT * sqrt(residual_squared) * larger(excited_weight, _SMALL_WEIGHT) / norm
    put(outcome, ENERGY, energy + along_vector / norm)
    put(outcome, ERROR, error)
    put(outcome, REFERENCE_WEIGHT, 1.0 / norm)

    n_kept = cycle + 1 if cycle < DIIS_SPACE else DIIS_SPACE
    for i in range(n_kept):
        overlap = pack_of(0.0)
        for mu in range(1, size):
            overlap += get(work.steps, i * size + mu) * get(work.steps, newest * size + mu)
        put(work.overlaps, i * DIIS_SPACE + newest, overlap)
        put(work.overlaps, newest * DIIS_SPACE + i, overlap)
    total = _diis_weights(work.overlaps, n_kept, work.equations)
    for mu in range(1, size):
        mixture = pack_of(0.0)
        for i in range(n_kept):
            weight_of_trial = get(work.equations, i * (DIIS_SPACE + 1) + n_kept)
            mixture += weight_of_trial * get(work.trials, i * size + mu)
        put(amplitudes, mu, mixture / total)
    return not any_above(error, tolerance)


@inlined_kernel
def _diis_weights(overlaps: np.ndarray, n: int, equations: np.ndarray) -> Pack:
    """Solve `overlaps` w = 1 by elimination. Leave w in column n of `equations`; return Σ w."""
    stride = DIIS_SPACE + 1
    for i in range(n):
        for j in range(n):
            put(equations, i * stride + j, get(overlaps, i * DIIS_SPACE + j))
        shifted = (1.0 + _DIIS_SHIFT) * get(overlaps, i * DIIS_SPACE + i) + _TINY
        put(equations, i * stride + i, shifted)
        put(equations, i * stride + n, pack_of(1.0))
    for pivot in range(n):
        for i in range(n):
            if i == pivot:
                continue
            factor = get(equations, i * stride + pivot) / get(equations, pivot * stride + pivot)
            for j in range(pivot + 1, n + 1):
                change = factor * get(equations, pivot * stride + j)
                put(equations, i * stride + j, get(equations, i * stride + j) - change)
    total = pack_of(0.0)
    for i in range(n):
        weight = get(equations, i * stride + n) / get(equations, i * stride + i)
        put(equations, i * stride + n, weight)
        total += weight
    return total


@hot_kernel
def ccsd(
    tables: PackTables,
    exponent: ExponentTables,
    ham: PackHamiltonian,
    sigma_work: SigmaWork,
    blocks: Blocks,
    work: CCSDWork,
    denominators: np.ndarray,
    tolerance: float,
    max_cycle: int,
    amplitudes: np.ndarray,
    outcome: np.ndarray,
) -> None:
    """Solve CCSD from `amplitudes`, which it overwrites, to an error of `tolerance` in energy."""
    doubles = np.int64(2)  # Not a literal, for which numba would compile the callee again.
    for cycle in range(max_cycle):
        exponential(tables, exponent, doubles + 2, amplitudes, work.vector)
        sigma(tables, ham, sigma_work, blocks, doubles, work.vector, work.sigma)
        if _ccsd_step(tables, work, denominators, cycle, tolerance, amplitudes, outcome):
            break


@hot_kernel
def lowest_root(
    tables: PackTables,
    ham: PackHamiltonian,
    sigma_work: SigmaWork,
    blocks: Blocks,
    work: np.ndarray,
    tolerance: float,
    max_cycle: int,
    vector: np.ndarray,
    outcome: np.ndarray,
) -> None:
    """Minimise the energy from `vector`, which it overwrites, to an error of `tolerance`.

    This is the preconditioned conjugate gradient method, with an exact search along each
    direction. `work` holds three vectors. The energy that is given has the second-order estimate
    of its remaining fall taken off, which saves most of a step.

    The error is that estimate, times the most by which an earlier one missed its step, plus all
    later steps at the slowest rate so far. Low states that the steps have not yet shown come with
    a small reference weight, so it is divided by the square of that.
    """
    size = len(tables.weights)
    all_ranks = len(tables.rank_ends) - 1
    vector_sigma, direction, direction_sigma = work[0], work[1], work[2]
    sigma(tables, ham, sigma_work, blocks, all_ranks, vector, vector_sigma)
    norm = energy = zero = pack_of(0.0)
    for i in range(size):
        weighted = entry(tables.weights, i) * get(vector, i)
        norm += weighted * get(vector, i)
        energy += weighted * get(vector_sigma, i)
        put(direction, i, zero)
        put(direction_sigma, i, zero)
    energy = energy / norm

    step = curvature = previous = zero
    slowest = zero  # The largest ratio of an estimate to the one before.
    assumed_rate = _SLOWEST_RATE  # Until some steps have shown it.
    miss = pack_of(_SMALLEST_MISS)
    for cycle in range(max_cycle):
        # Take the step, and estimate what is left.
        second_order = conjugation = zero
        for i in range(size):
            c = get(vector, i) + step * get(direction, i)
            c_sigma = get(vector_sigma, i) + step * get(direction_sigma, i)
            put(vector, i, c)
            put(vector_sigma, i, c_sigma)
            residual = c_sigma - energy * c
            correction = residual / larger(get(ham.diagonal, i) - energy, _SMALLEST_DENOMINATOR)
            weighted = entry(tables.weights, i) * correction
            second_order += weighted * residual
            conjugation += weighted * (get(direction_sigma, i) - energy * get(direction, i))
            put(direction_sigma, i, correction)
        second_order = second_order / norm
        if cycle:
            slowest = larger(slowest, second_order / (previous + _TINY))
        previous = second_order
        rate = smaller(larger(slowest, assumed_rate), _SLOWEST_RATE)
        assumed_rate *= 0.5
        weight = get(vector, 0) * get(vector, 0) / norm
        error = second_order * (miss + (1.0 + miss) * rate / (1.0 - rate))
        error = error / larger(weight * weight, _SMALL_WEIGHT)
        put(outcome, ENERGY, energy - second_order)
        put(outcome, ERROR, error)
        put(outcome, REFERENCE_WEIGHT, weight)
        if not any_above(error, tolerance) or cycle + 1 == max_cycle:
            break

        # The next direction p is conjugate to the last.
        conjugation = if_above(curvature, _TINY, conjugation / curvature)
        for i in range(size):
            put(direction, i, conjugation * get(direction, i) - get(direction_sigma, i))
        sigma(tables, ham, sigma_work, blocks, all_ranks, direction, direction_sigma)

        # Find the lowest energy of c + step × p.
        length = overlap = slope = curvature = zero
        for i in range(size):
            weighted = entry(tables.weights, i) * get(direction, i)
            length += weighted * get(direction, i)
            overlap += weighted * get(vector, i)
            slope += weighted * (get(vector_sigma, i) - energy * get(vector, i))
            curvature += weighted * (get(direction_sigma, i) - energy * get(direction, i))
        quadratic = (curvature * overlap - slope * length) / norm
        root = sqrt(larger(curvature * curvature - 4.0 * slope * quadratic, 0.0))
        step = if_above(second_order, _EXACT, -2.0 * slope / (curvature + root))
        norm += step * (2.0 * overlap + step * length)
        change = step * (2.0 * slope + step * curvature) / norm
        energy += change
        curvature -= change * length
        excess = if_above(second_order, _EXACT, change / second_order + 1.0)
        miss = larger(miss, larger(excess, -1.0 * excess))
