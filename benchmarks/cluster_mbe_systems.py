"""Random systems of five or six small clusters, whose FCI energy is known."""

from collections.abc import Callable
from itertools import accumulate, combinations

import numpy as np
from pyscf import gto
from scipy.spatial.transform import Rotation

import tn_cluster as tnc

Occupations = list[list[int]]


def drawn(draw: int, number: int) -> tuple[str, tnc.CMFResult]:
    """The family and the mean field of one system."""
    family = list(FAMILIES)[number % len(FAMILIES)]
    return family, FAMILIES[family](np.random.default_rng([draw, number]))


def _centres(rng: np.random.Generator, count: int, spacing: float) -> np.ndarray:
    """Points in a chain, a ring, or a random pile of two or three dimensions."""
    shape = rng.integers(4)
    if shape == 0:
        return spacing * np.outer(np.arange(count), [1, 0, 0])
    if shape == 1:
        angles = 2 * np.pi * np.arange(count) / count
        radius = spacing / 2 / np.sin(np.pi / count)
        return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = [np.zeros(3)]
    while len(points) < count:
        step = rng.normal(size=3) * [1, 1, shape - 2]
        point = points[rng.integers(len(points))] + spacing * step / np.linalg.norm(step)
        if min(np.linalg.norm(point - other) for other in points) > 0.99 * spacing:
            points.append(point)
    return np.array(points)


def _molecules(
    rng: np.random.Generator, sizes: list[int], occupations: Occupations
) -> tnc.CMFResult:
    """Hydrogen atoms, molecules and chains of three, which are parallel or turned at random."""
    bond = rng.uniform(0.7, 1.5)
    are_parallel = rng.random() < 0.5
    spacing = rng.uniform(1.5, 2.6) + (0.5 if are_parallel else 1.0) * bond * (max(sizes) - 1)
    atoms = []
    for centre, size in zip(_centres(rng, len(sizes), spacing), sizes, strict=True):
        axis = np.eye(3)[2] if are_parallel else Rotation.random(rng=rng).as_matrix()[2]
        atoms += [("H", centre + bond * (k - (size - 1) / 2) * axis) for k in range(size)]
    n_alpha, n_beta = np.sum(occupations, axis=0).tolist()
    charge = len(atoms) - n_alpha - n_beta
    mol = gto.M(atom=atoms, basis="sto-3g", charge=charge, spin=n_alpha - n_beta, verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    ham = tnc.Hamiltonian.from_pyscf(mol.ROHF(), vectors / values**0.5 @ vectors.T)
    return _mean_field(rng, ham, sizes, occupations)


def _lattice(rng: np.random.Generator, sizes: list[int], occupations: Occupations) -> tnc.CMFResult:
    """Hubbard clusters with weak hopping of either sign between neighbours. t is 0.1 Eh."""
    clusters = _runs(sizes)
    edges = [(p, p + 1) for orbitals in clusters for p in orbitals[:-1]]
    hops = rng.uniform(0.08, 0.12, len(edges)).tolist()
    strength = rng.uniform(0.01, 0.05)
    centres = _centres(rng, len(sizes), 1.0)
    for i, j in combinations(range(len(sizes)), 2):
        if np.linalg.norm(centres[i] - centres[j]) < 1.5:
            edges.append((rng.choice(clusters[i]), rng.choice(clusters[j])))
            hops.append(strength * rng.uniform(0.6, 1) * rng.choice([-1, 1]))
    nelec = np.sum(occupations, axis=0).tolist()
    return _mean_field(
        rng, tnc.hubbard(edges, hops, rng.uniform(0.1, 0.8), nelec=nelec), sizes, occupations
    )


def _runs(sizes: list[int]) -> list[list[int]]:
    return [list(range(end - n, end)) for n, end in zip(sizes, accumulate(sizes), strict=True)]


def _mean_field(
    rng: np.random.Generator, ham: tnc.Hamiltonian, sizes: list[int], occupations: Occupations
) -> tnc.CMFResult:
    return tnc.cmf(ham, _runs(sizes), occupations, optimize_orbitals=rng.random() < 0.7)


def _with_spins(make: Callable[..., tnc.CMFResult], rng: np.random.Generator) -> tnc.CMFResult:
    choices = [[2, 2, 2, 3, 1], [2, 2, 2, 2, 1, 1], [2, 2, 2, 1, 1, 1]]
    sizes = rng.permutation(choices[rng.integers(3)])
    spins = sizes % 2 * rng.choice([-1, 1], len(sizes))
    spins *= -1 if spins.sum() < 0 else 1
    return make(
        rng, sizes.tolist(), (np.column_stack([sizes + spins, sizes - spins]) // 2).tolist()
    )


def _with_a_hole(rng: np.random.Generator) -> tnc.CMFResult:
    make = _molecules if rng.random() < 0.5 else _lattice
    return make(rng, [2] * 5, rng.permutation([(1, 1)] * 4 + [(1, 0)]).tolist())


FAMILIES: dict[str, Callable[[np.random.Generator], tnc.CMFResult]] = {
    "H2 molecules": lambda rng: _molecules(rng, [2] * 5, [[1, 1]] * 5),
    "Hubbard dimers": lambda rng: _lattice(rng, [2] * 5, [[1, 1]] * 5),
    "H2 with radicals": lambda rng: _with_spins(_molecules, rng),
    "Hubbard dimers with spins": lambda rng: _with_spins(_lattice, rng),
    "Either, with a hole": _with_a_hole,
}
