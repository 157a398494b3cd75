"""Natural external orbitals, and the energy that is lost with those of low occupation.

Both come from NEVPT2, the cheapest method. The orbitals are the eigenvectors of the external
density of its Ψ1, and the lost energy is E2 in all the orbitals less E2 in those that are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.blocks import transformed_eri
from tn_cluster.hamiltonian.frame import Dipole
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.hamiltonian.molecule import MolecularOrbitals
from tn_cluster.hamiltonian.point_group import ABELIAN_SUBGROUP
from tn_cluster.mps.block2.blocks import electrons_of, pair_functions
from tn_cluster.mps.block2.jobs import MRPTAnswer
from tn_cluster.mps.multireference.problem import MultireferenceProblem
from tn_cluster.mps.multireference.spaces import OrbitalSpaces


class NaturalOrbitals(NamedTuple):
    """The natural external orbitals that are kept, by falling occupation."""

    columns: np.ndarray  # Over all the external orbitals.
    labels: tuple[int, ...]


def external_density(answer: MRPTAnswer, n_external: int) -> np.ndarray:
    """⟨Ψ1|a†b|Ψ1⟩, summed over spins. All the sites but the external one are isometries."""
    _, basis = answer.end_bases
    assert basis is not None
    density = np.zeros((n_external, n_external))
    for (_, label, _), block in answer.first_order[-1].items():
        if electrons_of(label):
            functions = pair_functions(label, basis[label])
            amplitudes = block[:, functions.states, 0] * functions.amplitudes  # (bond, p, q)
            density += electrons_of(label) * np.tensordot(amplitudes, amplitudes, ((0, 2), (0, 2)))
    return density[::-1, ::-1]  # The site counts from the last orbital.


def natural_orbitals(
    density: np.ndarray, labels: tuple[int, ...], min_occupation: float
) -> NaturalOrbitals:
    """Diagonalise the density within each label, and keep the occupations from `min_occupation`."""
    occupations = np.zeros(len(labels))
    columns = np.zeros_like(density)
    for label in set(labels):
        (members,) = np.nonzero(np.array(labels) == label)
        block = np.ix_(members, members)
        occupations[members], columns[block] = np.linalg.eigh(density[block])
    # With a fixed sign, and ties left in their order, rounding cannot give other integrals.
    columns *= np.sign(columns[np.abs(columns).argmax(axis=0), np.arange(len(labels))])
    occupations = np.maximum(occupations, 0.0)
    falling = np.argsort(-occupations.astype(np.float16), kind="stable")
    kept = falling[occupations[falling] >= min_occupation]
    return NaturalOrbitals(columns[:, kept], tuple(labels[p] for p in kept))


def in_natural_orbitals(
    problem: MultireferenceProblem, natural: NaturalOrbitals
) -> MultireferenceProblem:
    """The same problem with these external orbitals. Its references stay as they are."""
    spaces = problem.spaces
    n_inner = spaces.external.start
    orbsym = spaces.orbsym[:n_inner] + natural.labels
    u = np.zeros((spaces.ham.norb, len(orbsym)))
    u[:n_inner, :n_inner] = np.eye(n_inner)
    u[n_inner:, n_inner:] = natural.columns
    is_whole = len(orbsym) == spaces.ham.norb
    ham = spaces.ham.rotated(u) if is_whole else _projected(spaces.ham, u, orbsym)
    spaces = OrbitalSpaces(ham, spaces.n_inactive, spaces.n_active, orbsym)
    return replace(problem, spaces=spaces, order=problem.order[: len(orbsym)])


def _projected(ham: Hamiltonian, u: np.ndarray, orbsym: tuple[int, ...]) -> Hamiltonian:
    """The Hamiltonian over the columns of `u`, which keeps its molecule and its dipole."""
    has_group = ham.orbsym is not None
    projected = Hamiltonian(
        u.T @ ham.h1 @ u,
        transformed_eri(ham, u, u, u, u),
        ham.ecore,
        nelec=ham.nelec,
        orbsym=orbsym if has_group else None,
        groupname=ABELIAN_SUBGROUP.get(ham.groupname or "", ham.groupname) if has_group else None,
    )
    source = ham.orbitals._source
    if source is not None:
        active = source.active @ ham.orbitals.rotation @ u
        source = MolecularOrbitals(source.molecule, source.core, active)
    dipole = None
    if ham.dipole is not None:
        dipole = Dipole(u.T @ ham.dipole.matrices @ u, ham.dipole.constant)
    orbitals = Orbitals(projected.orbitals.origin, projected.orbitals.rotation, source)
    return replaced(projected, orbitals=orbitals, dipole=dipole)
