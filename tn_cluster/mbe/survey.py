"""A survey of the low states of every spin and irrep, before the expansion follows one of them.

It is full CI in the occupied orbitals and a few virtual ones. Where every other state lies far
above the reference determinant's, a few thousand determinants show that. Otherwise the space grows.
Energies here are without `ecore`.
"""

from collections.abc import Iterator
from itertools import chain
from math import comb
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian.point_group import PointGroup
from tn_cluster.hamiltonian.target import Target
from tn_cluster.mbe import strings
from tn_cluster.mbe.kernels import fci
from tn_cluster.mbe.problem import MBEProblem
from tn_cluster.runtime.davidson import generic_vector, lowest_roots
from tn_cluster.runtime.results.labels import StateLabel

SMALLEST_WEIGHT = 0.75
"""The reference's weight is small if it has less than this against any one other determinant."""

DISTINCT = 1e-3
"""States closer than this, in hartree, count as one level."""

_SPACE_SIZES = (2_000, 15_000, 130_000)
"""The most determinants in each of the growing spaces."""

_MOST_ORBITALS = 62
"""A string is a signed 64-bit mask."""

_MARGIN = 0.1
"""How far another state may fall in the whole space, beyond the correlation still left out."""

_RESIDUAL = 3e-4  # It gives energies to well within `DISTINCT`.
_FOLLOWED_RESIDUAL = 1e-5  # Tighter, since the other roots are made orthogonal to this one.
_FOLLOWED_CYCLES = 200
_MOST_ROOTS = 8  # In one symmetry block.


class Survey(NamedTuple):
    """What is known of the followed state: the lowest that the reference has a share in."""

    energy: float  # In the surveyed orbitals.
    label: StateLabel
    reference_weight: float  # Against that of the leading other determinant.
    is_exact: bool  # Whether all the orbitals were surveyed.
    gap: float = np.inf  # To the lowest other state of the wanted kind; negative if that is lower.
    lower_label: StateLabel = StateLabel()  # That state's, if it is lower.


class SymmetryBlock(NamedTuple):
    """The determinants of one Sz and one irrep."""

    spin_flips: int  # How many more α electrons they have than the reference determinant.
    irrep: int


class SurveyRoot(NamedTuple):
    """An eigenstate in the surveyed orbitals."""

    energy: float
    vector: np.ndarray
    layout: fci.CILayout
    nelec: tuple[int, int]


def survey_low_states(
    problem: MBEProblem,
    wanted: Target,
    e_base: float,
    group: PointGroup | None,
    lz_generator: np.ndarray | None,
) -> Survey:
    """Find the state that the expansion will follow, and its nearest rival of the wanted kind.

    `group` is that of the problem's `orbsym`, if it was declared. `lz_generator` generates
    rotations about the axis of a linear molecule, in the problem's orbitals.
    """
    ruled_out: set[SymmetryBlock] = set()
    for virtuals in _growing_virtuals(problem):
        space = _SurveySpace(problem, virtuals, group, lz_generator)
        followed = space.followed_root()

        # The base model tells how much correlation this space still leaves out.
        left_out = _MARGIN if problem.base == "hf" else followed.energy - problem.e_hf - e_base
        ceiling = followed.energy + _MARGIN + max(left_out, 0.0)
        rivals = space.rivals(followed, wanted, ruled_out, ceiling)
        rival = min(rivals, key=lambda root: root.energy, default=None)
        if rival is None:
            if space.reference_weight(followed) > SMALLEST_WEIGHT:
                break
        elif rival.energy < followed.energy - DISTINCT and _holds_reference(rival, followed):
            followed, rival = rival, followed

    gap = np.inf if rival is None else rival.energy - followed.energy
    return Survey(
        energy=followed.energy,
        label=space.label(followed)._replace(spin=problem.nelec[0] - problem.nelec[1]),
        reference_weight=space.reference_weight(followed),
        is_exact=len(space.orbitals) == problem.norb,
        gap=gap,
        lower_label=space.label(rival) if rival is not None and gap < 0 else StateLabel(),
    )


def _growing_virtuals(problem: MBEProblem) -> Iterator[list[int]]:
    """Yield the virtual orbitals of each space to survey.

    After those of the reference space, they are in turn the most occupied natural orbital that
    is left, and the lowest in energy.
    """
    n_alpha, n_beta = problem.nelec
    by_occupation = [p for p in range(n_alpha, problem.norb) if p not in problem.reference]
    by_energy = sorted(by_occupation, key=lambda p: round(problem.fock_matrix[0, p, p], 6))
    in_turn = chain.from_iterable(zip(by_occupation, by_energy, strict=True))
    ranked = list(dict.fromkeys(in_turn))

    n_fixed = n_alpha + len(problem.reference)
    sizes = [
        comb(n_fixed + n_added, n_alpha) * comb(n_fixed + n_added, n_beta)
        for n_added in range(1, min(len(ranked), _MOST_ORBITALS - n_fixed) + 1)
    ]
    n_that_fit = [sum(size <= limit for size in sizes) for limit in _SPACE_SIZES]
    for n_added in sorted({max(n, 1) for n in n_that_fit}):
        yield [*problem.reference, *ranked[:n_added]]


def _holds_reference(root: SurveyRoot, followed: SurveyRoot) -> bool:
    """Tell whether the reference determinant has a share in `root`, as it has in `followed`."""
    if root.nelec != followed.nelec or root.layout.irrep != followed.layout.irrep:
        return False
    return abs(root.vector[strings.reference_address(root.layout)]) > fci.SMALLEST_COUPLING


class _SurveySpace:
    """Full CI in the occupied orbitals and some virtual ones."""

    def __init__(
        self,
        problem: MBEProblem,
        virtuals: list[int],
        group: PointGroup | None,
        lz_generator: np.ndarray | None,
    ) -> None:
        self.orbitals = [*range(problem.n_occupied), *virtuals]
        self._problem = problem
        self._group = group
        self._lz_generator = lz_generator
        self._orbsym = tuple(problem.orbsym[p] for p in self.orbitals)
        self._h1, self._eri = problem.integrals(self.orbitals)

    def followed_root(self) -> SurveyRoot:
        """Find the lowest root that the reference determinant has a share in."""
        layout = strings.ci_layout(self._orbsym, self._problem.nelec)
        vector = strings.reference_vector(layout)
        outcome = fci.ground_state(
            layout, self._h1, self._eri, vector, _FOLLOWED_RESIDUAL, _FOLLOWED_CYCLES
        )
        nearest = SurveyRoot(outcome.energy, vector, layout, self._problem.nelec)
        if outcome.residual < _RESIDUAL and outcome.overlap**2 > SMALLEST_WEIGHT:
            return nearest
        for root in self._roots(SymmetryBlock(0, layout.irrep), known=[]):
            if _holds_reference(root, nearest):
                return root
        return nearest

    def rivals(
        self, followed: SurveyRoot, wanted: Target, ruled_out: set[SymmetryBlock], ceiling: float
    ) -> list[SurveyRoot]:
        """Find in each symmetry block the lowest other wanted root, if it is below `ceiling`.

        A block whose roots lie above that is added to `ruled_out`, and is skipped from then on.
        A high spin is spread thinly over the determinants of a low Sz, so it is sought at its
        highest Sz too.
        """
        n_alpha, n_beta = self._problem.nelec
        most_flips = 0 if wanted.spin is not None else min(n_beta, len(self.orbitals) - n_alpha)
        irreps = range(fci.N_IRREPS) if wanted.label is None else [wanted.label]
        followed_block = SymmetryBlock(0, followed.layout.irrep)
        rivals = []
        for spin_flips in range(most_flips + 1):
            for irrep in irreps:
                block = SymmetryBlock(spin_flips, irrep)
                if block in ruled_out:
                    continue
                known = [followed.vector] if block == followed_block else []
                for root in self._roots(block, known):
                    if root.energy > ceiling:
                        ruled_out.add(block)
                        break
                    if self._is_wanted(root, wanted):
                        rivals.append(root)
                        break
            if not rivals:
                break
        return rivals

    def reference_weight(self, root: SurveyRoot) -> float:
        """Compute w / (w + w′), for the leading weights in the reference space and outside it."""
        weights = strings.as_pyscf_matrix(root.layout, root.vector) ** 2
        # The reference space is the first orbitals, so its strings have the smallest masks.
        first_mask_outside = 1 << (self._problem.n_occupied + len(self._problem.reference))
        n_rows = np.count_nonzero(root.layout.alpha.masks < first_mask_outside)
        n_columns = np.count_nonzero(root.layout.beta.masks < first_mask_outside)
        inside = weights[:n_rows, :n_columns].max()
        weights[:n_rows, :n_columns] = 0
        outside = weights.max()
        return float(inside / (inside + outside))

    def label(self, root: SurveyRoot) -> StateLabel:
        """Measure the spin and the irrep of a root. In a linear molecule that takes ⟨Lz²⟩."""
        from pyscf.fci import direct_nosym, spin_op

        norb = len(self.orbitals)
        matrix = strings.as_pyscf_matrix(root.layout, root.vector)
        _, multiplicity = spin_op.spin_square0(matrix, norb, root.nelec)
        nearest_spin = round(multiplicity) - 1
        spin = nearest_spin if nearest_spin % 2 == sum(root.nelec) % 2 else None

        group = self._group
        if group is None:
            return StateLabel(spin)
        if not group.is_linear:
            return StateLabel(spin, group.irrep(root.layout.irrep))
        if self._lz_generator is None:
            return StateLabel(spin)
        generator = self._lz_generator[np.ix_(self.orbitals, self.orbitals)]
        lz_squared = np.square(direct_nosym.contract_1e(generator, matrix, norb, root.nelec)).sum()
        momentum = round(lz_squared**0.5)
        is_pure = abs(lz_squared - momentum**2) < 0.5
        irrep = group.linear_irrep(root.layout.irrep, momentum) if is_pure else None
        return StateLabel(spin, irrep)

    def _is_wanted(self, root: SurveyRoot, wanted: Target) -> bool:
        """Accept a root unless it is known to have another spin or Λ."""
        if wanted.spin is None and wanted.momentum is None:
            return True
        label = self.label(root)
        has_spin = wanted.spin is None or label.spin in (None, wanted.spin)
        has_momentum = wanted.momentum is None or label.wfnsym in (None, wanted.wfnsym)
        return has_spin and has_momentum

    def _roots(self, block: SymmetryBlock, known: list[np.ndarray]) -> Iterator[SurveyRoot]:
        """Yield the roots of a block by rising energy, apart from the `known` vectors."""
        n_alpha, n_beta = self._problem.nelec
        nelec = (n_alpha + block.spin_flips, n_beta - block.spin_flips)
        layout = strings.ci_layout(self._orbsym, nelec, block.irrep)
        size = int(layout.block_starts[-1])
        if size <= len(known):
            return
        ham = fci.ci_hamiltonian(layout, self._h1, self._eri)
        deflated = np.reshape(known, (len(known), size))
        high_energy = ham.diagonal.min() + (float(np.ptp(ham.diagonal)) + 1.0)

        def deflated_sigma(vector: np.ndarray) -> np.ndarray:
            """Apply H, with the `deflated` roots moved up out of the way."""
            along_deflated = (deflated @ vector) @ deflated
            sigma = np.empty(size)
            fci.sigma(layout, ham, vector - along_deflated, sigma)
            return sigma - (deflated @ sigma) @ deflated + high_energy * along_deflated

        for _ in range(min(_MOST_ROOTS, size - len(known))):
            start = generic_vector(ham.diagonal)
            start -= (deflated @ start) @ deflated
            roots = lowest_roots(
                deflated_sigma, ham.diagonal, start[None], _RESIDUAL, max_cycle=150
            )
            yield SurveyRoot(float(roots.energies[0]), roots.vectors[0], layout, nelec)
            deflated = np.vstack([deflated, roots.vectors])
