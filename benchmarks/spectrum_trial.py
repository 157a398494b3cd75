"""Spectra of random aggregates of 6 to 10 orbitals, against FCI.

    python benchmarks/spectrum_trial.py --first 1000 --count 40

Each seed gives two to four unlike monomers, some with open shells or a charge, and a number of
roots. They are hydrogen clusters, or Pariser–Parr–Pople models of donors and acceptors. One in five
has equal monomers on a ring, and so degenerate levels. FCI is the package's block Davidson solver
on the whole system, which the tests hold to PySCF's.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from common import print_table, timed
from pyscf import ao2mo, gto, lo, scf

import tn_cluster as tnc
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.lowest import lowest_multiplets

MEV = 27211.386
TOLERANCE = 2e-4
FCI_NOISE = 1e-7

SIZES = [
    (2, 4), (3, 3), (3, 4), (4, 4), (2, 6), (4, 5), (4, 6), (5, 5), (2, 8), (1, 8),
    (2, 2, 2), (2, 2, 3), (2, 2, 4), (2, 3, 3), (2, 3, 4), (2, 4, 4), (2, 2, 2, 2), (2, 2, 2, 3),
]  # fmt: skip
EQUAL_SIZES = [(4, 4), (2, 2, 2), (3, 3, 3), (2, 2, 2, 2)]


class System(NamedTuple):
    name: str
    ham: tnc.Hamiltonian
    clusters: list[np.ndarray]
    nroots: int


def sites(sizes: tuple[int, ...], is_ring: bool, bond: float, gap: float, rng) -> np.ndarray:
    """Place chains along z, about `gap` apart on a ring. Unless `is_ring`, all is crooked."""
    radius = gap / (2 * np.sin(np.pi / len(sizes)))
    chains = []
    for number, size in enumerate(sizes):
        angle = 2 * np.pi * number / len(sizes)
        chain = np.outer(bond * (np.arange(size) - (size - 1) / 2), [0, 0, 1.0])
        chain += radius * np.array([np.cos(angle), np.sin(angle), 0])
        if not is_ring:
            chain += rng.uniform(-0.15, 0.15, chain.shape) + rng.uniform(-0.3, 0.3, 3)
        chains.append(chain)
    return np.vstack(chains)


def hydrogens(sizes: tuple[int, ...], is_ring: bool, charge: int, rng) -> tnc.Hamiltonian:
    positions = sites(sizes, is_ring, rng.uniform(0.8, 1.7), rng.uniform(1.4, 3.2), rng)
    norb = len(positions)
    mol = gto.M(atom=[("H", p) for p in positions], basis="sto-3g", spin=norb % 2, verbose=0)
    orbitals = lo.orth.lowdin(mol.intor("int1e_ovlp"))
    h1 = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals
    eri = ao2mo.restore(1, ao2mo.kernel(mol, orbitals), norb)
    return tnc.Hamiltonian(h1, eri, mol.energy_nuc(), nelec=norb - charge)


def ppp(sizes: tuple[int, ...], is_ring: bool, charge: int, rng) -> tnc.Hamiltonian:
    """Ohno's repulsion, hopping that falls off with distance, and a level for each monomer."""
    positions = sites(sizes, is_ring, 1.4, rng.uniform(1.7, 3.6), rng)
    norb = len(positions)
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    u = rng.uniform(0.3, 0.45)
    repulsion = u / np.sqrt(1 + (u * distances / 0.529) ** 2)
    h1 = -0.09 * np.exp(-1.6 * (distances - 1.4))
    levels = np.repeat(rng.uniform(-0.07, 0.07, len(sizes)), sizes) * (not is_ring)
    np.fill_diagonal(h1, levels - repulsion.sum(axis=1) + u / 2)
    eri = np.einsum("pq,rs,pr->pqrs", np.eye(norb), np.eye(norb), repulsion)
    return tnc.Hamiltonian(h1, eri, nelec=norb - charge)


def drawn(seed: int) -> System:
    rng = np.random.default_rng(seed)
    is_ring = seed % 5 == 4
    choices = EQUAL_SIZES if is_ring else SIZES
    sizes = tuple(rng.permutation(choices[rng.integers(len(choices))]).tolist())
    charge = int(rng.choice([0, 0, 0, 1, -1]))
    build = (hydrogens, ppp)[seed % 2]
    name = f"{build.__name__} {sizes}, charge {charge}" + ", ring" * is_ring
    clusters = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return System(name, build(sizes, is_ring, charge, rng), clusters, int(rng.integers(3, 31)))


def exact_levels(ham: tnc.Hamiltonian, nroots: int) -> dict[int, np.ndarray]:
    """The FCI energies of each 2S, somewhat past the lowest `nroots` of all."""
    whole = LocalHamiltonian(np.array([ham.h1] * 2), ham.eri)
    tops = lowest_multiplets(whole, sum(ham.nelec), nroots + 10, residual=1e-4)
    return {alpha - beta: states.energies + ham.ecore for (alpha, beta), states in tops.items()}


def rows(seeds: range, faults: Counter[str]) -> Iterator[list[object]]:
    for seed in seeds:
        system = drawn(seed)
        levels = exact_levels(system.ham, system.nroots)
        exact = np.sort(np.concatenate(list(levels.values())))[: system.nroots]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ref = tnc.cmf(system.ham, system.clusters, spin_averaged=True)
            seconds, result = timed(tnc.spectrum, ref, system.nroots)
        errors = np.abs(result.gaps - (exact - exact[0]))
        by_spin = [
            result.gaps[np.equal(result.spins, spin)] - (levels[spin][:count] - exact[0])
            for spin, count in Counter(result.spins).items()
        ]
        checks = {
            "a gap outside the tolerance": errors.max() > TOLERANCE,
            "a gap outside .errors": (errors > result.errors + FCI_NOISE).any(),
            "a wrong spin": np.abs(np.concatenate(by_spin)).max() > 2 * TOLERANCE,
            "warned": bool(caught),
        }
        failed = [name for name, is_failed in checks.items() if is_failed]
        faults.update(failed)
        notes = "; ".join(failed + [str(warning.message) for warning in caught])
        worst = (errors / result.errors).max()
        sizes = f"{MEV * errors.max():.2f} ({MEV * result.errors.max():.2f})"
        yield [seed, system.name, system.nroots, sizes, f"{worst:.2f}", f"{seconds:.1f}", notes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    arguments = parser.parse_args()
    faults: Counter[str] = Counter()
    header = [
        "Seed",
        "System",
        "Roots",
        "Worst gap (estimate) / meV",
        "Worst ratio",
        "Seconds",
        "Faults",
    ]
    print_table(header, rows(range(arguments.first, arguments.first + arguments.count), faults))
    print(f"\nOf {arguments.count} systems: {dict(faults) or 'no faults'}")


if __name__ == "__main__":
    main()
