"""`tpsci(ham, tolerance=1e-3)` on random systems of 13 to 18 orbitals, where full CI is too dear.

The reference is the same call at a tolerance of 2.5e-4. Only systems that take the short way count.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import common
import numpy as np
from pyscf import gto

import tn_cluster as tnc

Random = np.random.Generator

HYDRIDES = {  # The atoms, the basis, and 2S.
    "HF dimer": ("F 0 0 0; H 0 0 .92; F 0 0 2.8; H .85 0 3.15", "3-21g", 0),
    "BH3": ("B 0 0 0; H 0 1.19 0; H 1.03 -.6 0; H -1.03 -.6 0", "6-31g", 0),
    "CH4": (
        "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63",
        "3-21g",
        0,
    ),
    "HCN": ("C 0 0 0; N 0 0 1.16; H 0 0 -1.07", "3-21g", 0),
    "CH2O": ("C 0 0 0; O 0 0 1.21; H 0 .94 -.58; H 0 -.94 -.58", "3-21g", 0),
    "BeH3": ("Be 0 0 0; H 0 1.35 0; H 1.3 -.5 0; H -1.3 -.5 0", "6-31g", 1),
}


def fused_rings(rng: Random) -> tuple[str, tnc.Hamiltonian]:
    """Three or four hexagons that share edges, with uneven bonds."""
    steps = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
    while True:
        centres = np.unique(steps[rng.integers(6, size=rng.integers(3, 5))].cumsum(axis=0), axis=0)
        atoms = common.fused_rings(centres.tolist())
        n_carbons = sum(element == "C" for element, _ in atoms)
        if n_carbons > 12:
            break
    shifts = 0.02 * rng.normal(size=(len(atoms), 3)) * (1, 1, 0)
    atoms = [(element, xyz + shift) for (element, xyz), shift in zip(atoms, shifts, strict=True)]
    mol = gto.M(atom=atoms, basis="sto-3g", spin=n_carbons % 2, verbose=0)
    return f"π space of C{n_carbons}", tnc.pi_space(mol.RHF().density_fit().run())


def hydrogen_molecules(rng: Random) -> tuple[str, tnc.Hamiltonian]:
    """Seven or eight stretched H2 on a jittered grid, of which one may have lost an atom."""
    spacing = rng.uniform(2.2, 2.8)
    atoms = []
    for corner in list(np.ndindex(2, 2, 2))[: rng.integers(7, 9)]:
        bond = rng.normal(size=3)
        bond *= rng.uniform(0.7, 1.2) / np.linalg.norm(bond)
        atoms += [("H", spacing * np.array(corner) + sign * bond / 2) for sign in (1, -1)]
    atoms = atoms[: len(atoms) - (rng.random() < 0.3)]
    mol = gto.M(atom=atoms, basis="sto-3g", spin=len(atoms) % 2, verbose=0)
    return f"H{len(atoms)}", tnc.Hamiltonian.from_pyscf(mol.RHF().run())


def hydride(rng: Random) -> tuple[str, tnc.Hamiltonian]:
    """A bent and stretched small molecule, in up to 15 orbitals above its core."""
    from pyscf.data.elements import chemcore

    name = str(rng.choice(list(HYDRIDES)))
    atoms, basis, spin = HYDRIDES[name]
    mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    positions = rng.uniform(1, 1.25) * mol.atom_coords() + 0.08 * rng.normal(size=(mol.natm, 3))
    mol.set_geom_(positions, unit="bohr")
    n_core = chemcore(mol)
    cas = mol.RHF().run().CASCI(min(15, mol.nao - n_core), [n - n_core for n in mol.nelec])
    return name, tnc.Hamiltonian.from_pyscf(cas)


def rows(first: int, count: int) -> Iterator[list[Any]]:
    for seed in range(first, first + count):
        family = (fused_rings, hydrogen_molecules, hydride)[seed % 3]
        name, ham = family(np.random.default_rng(seed))
        ref = tnc.cmf(ham)
        label = f"{seed}: {name} ({sum(ham.nelec)}e, {ham.norb}o)"
        if not is_isolated(ref):
            yield [label, "not isolated", "", "", ""]
            continue
        with warnings.catch_warnings(action="error"):
            result = tnc.tpsci(ref, tolerance=1e-3)
            tight = tnc.tpsci(ref, tolerance=2.5e-4)
        error = result.energy - tight.energy
        cells = (
            f"{1e3 * error:+.2f}",
            f"{1e3 * result.error:.2f}",
            f"{abs(error) / result.error:.2f}",
        )
        yield [label, result.dim, *cells]


def is_isolated(ref: tnc.CMFResult) -> bool:
    """Ask only the quick test, since a search among close states would take most of the time."""
    from tn_cluster.hamiltonian.target import Target
    from tn_cluster.runtime.machine.threads import threaded
    from tn_cluster.tps.problem import mean_field_problem
    from tn_cluster.tps.selection.scouting import Scout

    with threaded():
        problem = mean_field_problem(ref)
        scout = Scout(*problem, [ref.occupations], Target.of(ref.hamiltonian), penalty=None)
        return scout.is_reference_isolated()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=30)
    options = parser.parse_args()
    header = ["System", "States", "Error / mEh", "Its estimate", "Their ratio"]
    common.print_table(header, rows(options.first, options.count))


if __name__ == "__main__":
    main()
