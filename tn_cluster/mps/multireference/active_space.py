"""Solve an active space by DMRG, for the states that are to be references."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import replaced, with_point_group
from tn_cluster.hamiltonian.point_group import PointGroup
from tn_cluster.hamiltonian.pyscf.cas_state import CASRoot
from tn_cluster.hamiltonian.target import Target
from tn_cluster.mps.block2.blocks import ExportedMPS, total_irrep
from tn_cluster.mps.block2.multiplet_form import multiplet_form
from tn_cluster.mps.dmrg import dmrg
from tn_cluster.mps.long_runs.resume import SavedWork
from tn_cluster.mps.placement import Placement
from tn_cluster.mps.result import DMRGResult
from tn_cluster.network.measure.observables import rdm1, to_fci
from tn_cluster.network.states.forms import PlainState
from tn_cluster.orbitals.ordering import banded_order, interaction_weights
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.labels import StateLabel

_DEGENERATE = 1e-7
"""Of two spins this close in energy, the lower comes first."""

_SEARCHES = 4
"""How often the number of roots may double in search of a CAS object's state."""

_REFERENCE_TOL = 1e-11
"""Tighter than the default of `dmrg`: E2 is of first order in the error of the reference state."""


@dataclass(frozen=True, eq=False)
class ReferenceState:
    """Ψ0: root number `root` of a DMRG `result` on the active space, with 2S = `spin`.

    With no active orbitals there is no result, and Ψ0 is a closed-shell determinant.
    """

    energy: float
    label: StateLabel
    spin: int = 0
    result: DMRGResult | None = None
    root: int = 0

    @property
    def converged(self) -> bool:
        return self.result is None or self.result.converged

    @cached_property
    def sites(self) -> ExportedMPS:
        """The state in block2's spin-adapted blocks."""
        return [] if self.result is None else _spin_adapted(self.result, self.root, self.spin)

    @property
    def irrep(self) -> int:
        """The product of the labels that block2 conserves, whether they have names or not."""
        return total_irrep(self.sites) if self.sites else 0

    @property
    def root_in_irrep(self) -> int:
        """How many lower roots are known with the same spin and `irrep`."""
        if self.result is None:
            return 0
        lower = (_spin_adapted(self.result, root, self.spin) for root in range(self.root))
        return sum(total_irrep(sites) == self.irrep for sites in lower)

    @property
    def density(self) -> np.ndarray:
        """The spin-summed one-body density over the active orbitals."""
        return np.zeros((0, 0)) if self.result is None else rdm1(self._state)

    @property
    def fci_vector(self) -> np.ndarray:
        """The coefficients of PySCF's determinants, as one row."""
        return to_fci(self._state).ravel()

    @property
    def _state(self) -> PlainState:
        assert self.result is not None
        return PlainState(self.result._root(self.root), self.result._orbitals)


def _spin_adapted(result: DMRGResult, root: int, spin: int) -> ExportedMPS:
    ham = result.hamiltonian
    assert ham.orbsym is not None
    irreps = [ham.orbsym[p] for (p,) in result.clusters]
    return multiplet_form(result._root(root), irreps, ham.nelec, spin)


class _RootKind(NamedTuple):
    """What roots of a CAS object must share to be searched for together."""

    target: Target
    has_even_spin: bool
    has_vector: bool


class ActiveSpaceSolver:
    """Solves an active space for the states asked of it, spin-adapted and in `dmrg`'s order.

    `orbsym` holds the labels to conserve, which `ham` lacks if nobody has named them.
    """

    def __init__(
        self,
        ham: Hamiltonian,
        orbsym: tuple[int, ...],
        bond_dim: int,
        placement: Placement,
        saved: SavedWork,
    ) -> None:
        self.ham = ham
        self._placement = placement
        self._saved = saved
        self.order = saved.order or _site_order(ham)
        self._bond_dim = bond_dim
        self._labelled = ham if ham.orbsym else with_point_group(ham, PointGroup.of(None, orbsym))
        self._solved: dict[Target, list[ReferenceState]] = {}

    def target(
        self, nelec: tuple[int, int], spin: int | None, wfnsym: int | str | None, nroots: int = 1
    ) -> Target:
        """Check that the active space has such states."""
        return Target.of(replaced(self.ham, nelec=nelec), spin, wfnsym, nroots)

    def lowest(self, target: Target) -> list[ReferenceState]:
        """The roots of a target whose spin is given."""
        assert target.spin is not None
        if target not in self._solved:
            result = self._dmrg(target.nelec, target.spin, target.wfnsym, target.nroots)
            states = []
            for root, energy in enumerate(result.energies):
                label = self._label(result, root, target)
                states.append(ReferenceState(float(energy), label, target.spin, result, root))
            self._solved[target] = states
        return self._solved[target]

    def matching(self, roots: list[CASRoot]) -> list[ReferenceState]:
        """The same states as a CAS object's, in its order."""
        groups: dict[_RootKind, list[CASRoot]] = defaultdict(list)
        for root in roots:
            groups[_RootKind(root.target, root.has_even_spin, root.vector is not None)].append(root)
        state_of: dict[CASRoot, ReferenceState] = {}
        for kind, group in groups.items():
            states = self._by_overlap(group) if kind.has_vector else self._by_number(group)
            state_of.update(zip(group, states, strict=True))
        return [state_of[root] for root in roots]

    def _by_overlap(self, roots: list[CASRoot]) -> list[ReferenceState]:
        """Solve for ever more roots, until they hold most of each of the object's vectors."""
        from scipy.optimize import linear_sum_assignment

        target = roots[0].target
        nroots = max(root.number for root in roots) + 1
        cas_vectors = np.array([root.vector for root in roots]).reshape(len(roots), -1)
        for _ in range(_SEARCHES):
            candidates = self.lowest(replace(target, nroots=min(nroots, target.available)))
            weights = np.column_stack([cas_vectors @ state.fci_vector for state in candidates]) ** 2
            # A degenerate level can share a state among its roots, so their weights add.
            if len(candidates) >= len(roots) and weights.sum(axis=1).min() > 0.5:
                _, best = linear_sum_assignment(-weights)
                return [candidates[number] for number in best]
            nroots = 2 * nroots + 1
        raise InputError(
            f"The CAS object's state is none of the {len(candidates)} lowest of its spin and "
            "irrep. Raise ref_bond_dim, converge the object, or choose a state with root=."
        )

    def _by_number(self, roots: list[CASRoot]) -> list[ReferenceState]:
        """Count up from the lowest state, as the object's solver would if it were run."""
        kind = roots[0].target
        nroots = max(root.number for root in roots) + 1
        target = self.target(kind.nelec, kind.spin, kind.wfnsym, nroots)
        if target.spin is None:
            states = self._lowest_of_any_spin(target, spin_step=4 if roots[0].has_even_spin else 2)
        else:
            states = self.lowest(target)
        if len(states) < nroots:
            raise InputError(f"Root {nroots - 1} is asked for, but there are only {len(states)}.")
        return [states[root.number] for root in roots]

    def _lowest_of_any_spin(self, target: Target, spin_step: int) -> list[ReferenceState]:
        """Solve spin by spin, until no higher spin can have one of the lowest roots."""
        n_electrons = sum(target.nelec)
        lowest_spin = abs(target.nelec[0] - target.nelec[1])
        highest_spin = min(n_electrons, 2 * self.ham.norb - n_electrons)
        states: list[ReferenceState] = []
        for spin in range(lowest_spin, highest_spin + 1, spin_step):
            try:
                kind = self.target(target.nelec, spin, target.wfnsym)
            except InputError:  # No state has this spin and irrep.
                continue
            if len(states) == target.nroots:
                # Every spin from S up, and no lower one, has a state with Sz = S.
                high_spin_nelec = (n_electrons + spin) // 2, (n_electrons - spin) // 2
                lower_bound = self._dmrg(high_spin_nelec, "any", target.wfnsym, 1).energy
                if lower_bound > states[-1].energy - _DEGENERATE:
                    break
            states += self.lowest(replace(kind, nroots=min(target.nroots, kind.available)))
            states.sort(key=lambda state: state.energy + _DEGENERATE * state.spin)
            del states[target.nroots :]
        return states

    def _dmrg(
        self, nelec: tuple[int, int], spin: int | str, wfnsym: int | None, nroots: int
    ) -> DMRGResult:
        def solve(checkpoint: Path | None) -> DMRGResult:
            return dmrg(
                replaced(self._labelled, nelec=nelec),
                self._bond_dim,
                nroots=nroots,
                order=self.order,
                spin=spin,
                wfnsym="any" if wfnsym is None else wfnsym,
                tol=_REFERENCE_TOL,
                checkpoint=checkpoint,
                launcher=self._placement.launcher or None,
                scratch=self._placement.scratch,
            )

        key = f"{nelec} {spin} {wfnsym} {nroots} bond {self._bond_dim}"
        return self._saved.reference(key, self.order, solve)

    def _label(self, result: DMRGResult, root: int, target: Target) -> StateLabel:
        """The spin and irrep to show. A hidden parity is no irrep that the user knows."""
        if self.ham.orbsym is None or target.wfnsym is not None:
            return StateLabel(target.spin, target.wfnsym)
        return StateLabel(target.spin, result.wfnsyms[root])


def _site_order(ham: Hamiltonian) -> list[int]:
    """An order that keeps each bonding orbital beside its antibonding one.

    The paper's Fiedler order parts Cr2's δ from δ*. Symmetry makes several orders equally good, so
    the weights are rounded, or their last digits would choose.
    """
    weights = interaction_weights(ham)
    return banded_order(np.round(weights / (weights.max() or 1.0), 11)).tolist()
