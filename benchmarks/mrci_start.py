"""What MRCISD gains from its order of the active orbitals, and from its first-order start.

Each molecule runs at one bond dimension: from the reference in Fiedler order, from the reference in
the default order, and from the first-order start in that order. The energies are variational.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import common
import numpy as np
from pyscf import gto

import tn_cluster as tnc
from tn_cluster.mps.block2.cost import exact_bond
from tn_cluster.mps.multireference import active_space, preparation
from tn_cluster.mps.multireference.spaces import checked_spaces
from tn_cluster.orbitals.ordering import fiedler_order


class Molecule(NamedTuple):
    atoms: str
    frozen: int
    active: int
    active_electrons: int


MOLECULES = {
    "nitrogen": Molecule("N 0 0 0; N 0 0 1.12", 0, 8, 10),
    "formaldehyde": Molecule("C 0 0 0; O 0 0 1.21; H 0 .94 -.59; H 0 -.94 -.59", 2, 10, 12),
    "ozone": Molecule("O 0 0 0; O 0 1.09 .67; O 0 -1.09 .67", 3, 9, 12),
    "phosphorus": Molecule("P 0 0 0; P 0 0 1.89", 2, 8, 10),
    "carbon dioxide": Molecule("C 0 0 0; O 0 0 1.16; O 0 0 -1.16", 0, 10, 12),
}


def row(name: str, bond: int) -> list[object]:
    atoms, frozen, active, active_electrons = MOLECULES[name]
    mf = gto.M(atom=atoms, basis="cc-pvdz", symmetry=True, symmetry_subgroup="C2v", verbose=0).RHF()
    mc = mf.run().CASSCF(active, active_electrons).run(natorb=True, conv_tol=1e-6)

    def solve(order: Callable[[tnc.Hamiltonian], list[int]], least_bond: float) -> str:
        with (
            mock.patch.object(active_space, "_site_order", order),
            mock.patch.object(preparation, "_LONG_WAY_TO_EXACT", least_bond),
        ):
            seconds, result = common.timed(tnc.mrci, mc, frozen=frozen, bond_dim=bond)
        n_sweeps = sum(step.stage == "cisd" for step in result.history)
        return f"{result.energy:.5f}, {n_sweeps} sweeps, {seconds:.0f} s"

    space = checked_spaces(mc, None, None, frozen).excitation_space(2, True, 0)
    return [
        name,
        exact_bond(space),
        solve(lambda ham: fiedler_order(ham).tolist(), np.inf),
        solve(active_space._site_order, np.inf),
        solve(active_space._site_order, 0),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bond", type=int, default=150)
    parser.add_argument("molecules", nargs="*", default=list(MOLECULES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)
    header = ["Molecule", "Exact bond", "Fiedler order", "Default order", "With the start"]
    common.print_table(header, (row(name, options.bond) for name in options.molecules))


if __name__ == "__main__":
    main()
