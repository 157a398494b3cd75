"""What a TPSCI call starts from: a mean field, and perhaps a guess or a checkpoint."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.clusters.basis.partition import FockConfiguration, checked_occupations
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import checksum
from tn_cluster.hamiltonian.target import Target
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.storage.checkpoint import Checkpoint, peeked
from tn_cluster.runtime.storage.files import require_writable
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import (
    ClusterProblem,
    Solution,
    has_large_cluster,
    mean_field_problem,
    reference_multiplets,
    spin_adapted_problem,
)
from tn_cluster.tps.selection.seeding import seeded
from tn_cluster.tps.tpsci.reference import reference_for
from tn_cluster.tps.tpsci.result import TPSCIResult
from tn_cluster.tps.truncation import Truncation


@dataclass(frozen=True)
class StartingPoint:
    """The problem that a TPSCI call solves, and what is known of its solution."""

    reference: CMFResult
    target: Target
    truncation: Truncation | None
    checkpoint: Checkpoint
    focks: tuple[FockConfiguration, ...]  # The reference's, then any guessed. For a spin, of tops.
    earlier: Solution | None = None  # From a guess or the checkpoint.
    earlier_singlet: Solution | None = None  # The same over coupled states, if it came so.
    is_rotated: bool = False  # Whether `earlier` is in a Tucker basis.
    resumes_in_tucker_basis: bool = False  # Whether it also came from the checkpoint.
    resumed_eps: float = np.inf  # The ε that the checkpoint had reached.
    grows: bool = False  # Whether the cluster bases are still to grow.

    def problem(self) -> ClusterProblem:
        """Step 1: split H over the clusters, and define their states."""
        ref = self.reference
        if self.target.spin is None:
            problem = mean_field_problem(ref, self.focks, self.truncation, self.earlier, self.grows)
        else:
            problem = spin_adapted_problem(ref, self.truncation, self.earlier, self.grows)
        return seeded(problem, self.focks, [self.target])

    def reference_state(self, basis: ClusterBasis) -> Solution:
        """The mean field as a root. For a spin, it is the reference's tuple, with all its paths."""
        solution = Solution.of_reference(self.reference, basis)
        if self.target.spin is None:
            return solution
        space = CoupledSpace.coupling(TPSSpace.of(self.focks[:1]), self.target.spin)
        return replace(solution, space=space, vectors=np.eye(1, space.dim))

    def as_singlet(self) -> Self:
        """The same start for a spin-adapted run, given a reference of cluster singlets."""
        return replace(self, target=replace(self.target, spin=0), earlier=self.earlier_singlet)


def starting_point(
    ref: CMFResult | Hamiltonian,
    target: Target,
    truncation: Truncation | None,
    guess: TPSCIResult | Sequence[Sequence[Sequence[int]]] | None,
    path: str | os.PathLike[str] | None,
    grow: bool | None,
) -> StartingPoint:
    """Find the mean field, and check the guess. A checkpoint at `path` takes the guess's place."""
    if path is not None:  # Refused before the mean field is paid for.
        require_writable(path)
    contents = peeked(path)
    reference = reference_for(ref, target, None if contents is None else contents.value, guess)
    settings = {
        "Hamiltonian": checksum(reference.hamiltonian),
        "clusters": reference.clusters,
        "roots": (target.nroots, target.spin),
        "irrep": target.wfnsym,
        "truncation": repr(truncation) + ("grown" if truncation and truncation.grown else ""),
    }
    checkpoint = Checkpoint(path, "tpsci", settings)
    if contents is not None:
        guess = checkpoint.checked(contents)

    earlier = earlier_singlet = None
    is_rotated = False
    if isinstance(guess, TPSCIResult):
        _check_restart(guess, reference, target, truncation)
        earlier = _in_form_of(guess, target)
        earlier_singlet = guess._solution if guess._solution.spin == 0 else None
        is_rotated = guess._rotated and earlier is not None
        guessed: tuple[FockConfiguration, ...] = ()
    else:
        guessed = _checked_focks(guess, reference)
    focks = (reference.occupations, *guessed)
    if target.spin is not None:
        tops = [tuple((max(sector), min(sector)) for sector in fock) for fock in guessed]
        focks = (reference_multiplets(reference).fock, *tops)
    is_resumed = is_rotated and contents is not None
    return StartingPoint(
        reference,
        target,
        truncation,
        checkpoint,
        focks,
        earlier,
        earlier_singlet,
        is_rotated,
        resumes_in_tucker_basis=is_resumed,
        resumed_eps=guess.eps if is_resumed and isinstance(guess, TPSCIResult) else np.inf,
        grows=_grows(grow, reference, truncation, earlier),
    )


def _grows(
    grow: bool | None, ref: CMFResult, truncation: Truncation | None, earlier: Solution | None
) -> bool:
    """Whether the bases grow. By default they do as the guess did, or if a cluster is large."""
    if truncation is not None:  # A guess has usually been cut to `max_states` already.
        return bool(grow) and (earlier is None or earlier.basis.grows)
    if earlier is None:
        return has_large_cluster(ref) if grow is None else grow
    if earlier.basis.grows and grow is False:
        raise InputError(
            "The guess has grown cluster bases, so it cannot start a run with grow=False or "
            "tucker=0. Leave the guess out."
        )
    return bool(grow) or earlier.basis.grows


def _in_form_of(guess: TPSCIResult, target: Target) -> Solution | None:
    """Write an earlier run's roots as this run holds them. Ordinary ones cannot be coupled."""
    solution = guess._solution
    if target.spin is None:
        return guess._uncoupled
    if solution.spin is None:
        return None
    if solution.spin == target.spin:
        return solution
    # Another spin brings its multiplets and tuples. Scouting then gives the roots.
    space = CoupledSpace.coupling(solution.space, target.spin)
    space = space[space.widths > 0]
    return Solution(solution.basis, space, np.empty((0, space.dim)), np.empty(0))


def _check_restart(
    guess: TPSCIResult, ref: CMFResult, target: Target, truncation: Truncation | None
) -> None:
    nelec = guess.hamiltonian.nelec
    has_electrons = (
        nelec == target.nelec if target.spin is None else sum(nelec) == sum(target.nelec)
    )
    if guess.clusters != ref.clusters or not has_electrons:
        raise InputError(
            "The guess has other clusters or electrons than the reference; restart from a result "
            "with the same ones."
        )
    if guess._truncation != truncation:
        raise InputError(
            "The guess has another truncation of its cluster bases; give the same one."
        )


def _checked_focks(
    guess: Sequence[Sequence[Sequence[int]]] | None, ref: CMFResult
) -> tuple[FockConfiguration, ...]:
    """Return the Fock configurations that `guess` lists."""
    if guess is None:
        return ()
    try:
        shape = np.shape(guess)
    except ValueError:  # The lists are ragged.
        shape = ()
    if len(shape) != 3:
        raise InputError(
            "guess must be an earlier TPSCI result, or a list of Fock configurations with one "
            f"(nα, nβ) for each cluster, like [{list(ref.occupations)}]."
        )
    return tuple(checked_occupations(fock, ref.clusters, ref.hamiltonian.nelec) for fock in guess)
