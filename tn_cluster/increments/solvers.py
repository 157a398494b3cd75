"""The energy of one embedded tuple, by each method. This is what a worker runs."""

import warnings
from math import comb, inf, nan, prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from tn_cluster.hamiltonian.target import Target
from tn_cluster.increments.coupled_cluster import ClosedShellTuple, ccsd_t
from tn_cluster.increments.embedding import EmbeddedTuple
from tn_cluster.increments.plan import Method
from tn_cluster.runtime.errors import ConvergenceWarning, MemoryBudgetError
from tn_cluster.runtime.machine import memory
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.pt2.single_reference import single_reference_problem
from tn_cluster.tps.selection.scouting import Scout
from tn_cluster.tps.tpsci.tpsci import tpsci

DIAGONALISED = ((inf, 16_000), (1e-5, 70_000), (1e-7, 1_000_000))
"""For an accuracy below the first number, up to so many determinants are cheaper than TPSCI."""

ROUNDING = 1e-12
"""In hartree: the error of a diagonalisation."""

_LANCZOS_RESIDUAL = 1e-9
_MOST_LANCZOS_STEPS = 3000
_BYTES_PER_DETERMINANT = 100

_PT2_SCREEN = 1e-8
_LISTED_WEIGHT = 1e-9


class Problem(NamedTuple):
    """What a worker is sent: one tuple's integrals, and how to solve them."""

    embedded: EmbeddedTuple | ClosedShellTuple
    method: Method
    accuracy: float


class TupleEnergy(NamedTuple):
    """A tuple's ε by one method, and what else that method finds."""

    energy: float
    error: float = nan  # FCI: its estimate.
    triples: float = nan  # CCSD(T): the share of (T).
    excited_weight: float = nan  # PT2: Σ c², over the first-order coefficients.
    transfer_weight: float = nan  # PT2: the part of that in which electrons have moved.
    has_rivals: float = nan  # PT2: 1 if another state may lie below the product state's, else 0.


class Failure(NamedTuple):
    """Why a tuple has no energy."""

    reason: str
    is_of_memory: bool = False


def is_diagonalised(norb: int, nelec: tuple[int, int], accuracy: float) -> bool:
    """Tell whether FCI is done in the determinants, and so is exact."""
    size = prod(comb(norb, n) for n in nelec)
    return any(accuracy < loosest and size <= most for loosest, most in DIAGONALISED)


def solve(problem: Problem) -> TupleEnergy | Failure:
    """Solve one tuple. A failure is returned, so that the other tuples go on."""
    embedded = problem.embedded
    # Filters are shared between threads, so this one stays. It concerns no other module.
    warnings.filterwarnings("error", category=ConvergenceWarning, module=__name__)
    try:
        if isinstance(embedded, ClosedShellTuple):
            return _coupled_cluster(embedded)
        if problem.method == Method.PT2:
            return _second_order(embedded)
        ham = embedded.hamiltonian
        if is_diagonalised(ham.norb, ham.nelec, problem.accuracy):
            return _lanczos(embedded)
        result = tpsci(embedded, tolerance=problem.accuracy)
    except MemoryBudgetError as error:
        return Failure(str(error), is_of_memory=True)
    except ConvergenceWarning as warning:
        reason = str(warning).partition("; the result is")[0].removesuffix(" The run stopped there")
        return Failure(reason.rstrip(".") + ".", is_of_memory="memory budget" in reason)
    if not result.converged:
        return Failure("TPSCI did not converge.")
    return TupleEnergy(result.energy, error=result.error)


def _coupled_cluster(problem: ClosedShellTuple) -> TupleEnergy | Failure:
    energy = ccsd_t(problem)
    if energy is None:
        return Failure("CCSD did not converge.")
    return TupleEnergy(energy.energy, triples=energy.triples)


def _second_order(embedded: EmbeddedTuple) -> TupleEnergy:
    """Find the PT2 energy, and how far the tuple is from being one product state."""
    clustered_ham, basis = single_reference_problem(embedded)
    reference = Solution.of_reference(embedded, basis)
    fois = reference.fois(clustered_ham, "mp", screen=_PT2_SCREEN, select=_LISTED_WEIGHT)
    with np.errstate(divide="ignore", invalid="ignore"):
        coefficients = fois.coefficients[0]
    squares = np.minimum(np.nan_to_num(coefficients**2, nan=1), 1)
    charges = fois.space.occupations.sum(axis=2) - np.sum(embedded.occupations, axis=1)
    scout = Scout(
        clustered_ham, basis, [embedded.occupations], Target.of(embedded.hamiltonian), None
    )
    energy = float(fois.energies[0])
    has_intruder = not fois.largest < 1
    if has_intruder:  # It is left out, since it would swamp the rest.
        terms = fois.sigma[0, squares < 1] * coefficients[squares < 1]
        energy = -float(np.abs(terms).sum())
    is_sound = not has_intruder and scout.is_reference_isolated()
    return TupleEnergy(
        energy,
        excited_weight=float(squares.sum()),
        transfer_weight=float(squares[charges.any(axis=1)].sum()),
        has_rivals=float(not is_sound),
    )


def _lanczos(embedded: EmbeddedTuple) -> TupleEnergy | Failure:
    """Find the lowest energy of all. The start is random, so no symmetry hides a state."""
    from pyscf import lib
    from pyscf.fci import cistring, direct_spin1, direct_uhf

    ham = embedded.hamiltonian
    norb = ham.norb
    nelec = ham.nelec
    size = prod(comb(norb, n) for n in nelec)
    if size == 1:
        return TupleEnergy(0.0, error=0.0)
    memory.require(
        _BYTES_PER_DETERMINANT * size, f"FCI in {size:,} determinants", "Use smaller clusters."
    )
    integrals = direct_spin1.absorb_h1e(ham.h1, ham.eri, norb, nelec, 0.5)
    links = [cistring.gen_linkstr_index_trilidx(range(norb), n) for n in nelec]
    field = embedded.spin_field

    def apply(vector: np.ndarray) -> np.ndarray:
        with lib.with_omp_threads(1):
            image = np.ravel(direct_spin1.contract_2e(integrals, vector, norb, nelec, links))
            if field is not None:
                image += direct_uhf.contract_1e((field, -field), vector, norb, nelec, links).ravel()
        return np.asarray(image) + ham.ecore * vector

    vector = np.random.default_rng(0).normal(size=size)
    vector /= np.linalg.norm(vector)
    image = apply(vector)
    diagonal = []
    off_diagonal: list[float] = []
    for _ in range(_MOST_LANCZOS_STEPS):
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        length = float(np.linalg.norm(image))
        energies, ritz = eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))
        if length * abs(ritz[-1, 0]) < _LANCZOS_RESIDUAL:
            return TupleEnergy(float(energies[0]), error=ROUNDING)
        off_diagonal.append(length)
        previous = vector
        vector = image / length
        image = apply(vector) - length * previous
    return Failure(f"Lanczos did not converge in {_MOST_LANCZOS_STEPS} steps.")
