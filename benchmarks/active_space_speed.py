"""The CPU time of `active_space` beside that of the SCF before it.

python benchmarks/active_space_speed.py [NAME ...]
"""

import sys
import time

import numpy as np
from pyscf import gto
from scipy.linalg import block_diag

import tn_cluster as tnc


def oxo_dimer(basis, **options):
    """High-spin [Fe2OCl6]2-, with a straight bridge and staggered, tetrahedral ends."""
    atoms = [("O", (0, 0, 0))]
    for side in (1, -1):
        atoms.append(("Fe", (0, 0, 1.76 * side)))
        for angle in 2 * np.pi * np.arange(3) / 3:
            atoms.append(("Cl", side * np.array([2.09 * np.cos(angle), 2.09 * np.sin(angle), 2.5])))
    return gto.M(atom=atoms, basis=basis, charge=-2, spin=10, verbose=0, **options)


def ionic_guess(mol):
    """The α and β densities of free Fe(III), oxide and chloride ions."""
    densities = {}
    for symbol, charge, spin in [("Fe", 3, 5), ("O", -2, 0), ("Cl", -1, 0)]:
        ecp = {symbol: mol.ecp[symbol]} if symbol in mol.ecp else {}
        ion = gto.M(atom=symbol, basis=mol.basis, ecp=ecp, charge=charge, spin=spin, verbose=0)
        densities[symbol] = ion.UHF().run().make_rdm1()
    return np.array([block_diag(*(densities[s][spin] for s in mol.elements)) for spin in (0, 1)])


def benzene_dimer():
    ring = gto.format_atom(tnc.honeycomb([(0, 0)]), unit=1)
    shifted = [(symbol, np.add(position, (1.6, 0, 3.5))) for symbol, position in ring]
    return gto.M(atom=ring + shifted, basis="6-31g", verbose=0)


CORE_POTENTIALS = {"Fe": "lanl2dz", "Cl": "lanl2dz"}
SYSTEMS = {
    "fe2ocl6": (
        lambda: oxo_dimer("lanl2dz", ecp=CORE_POTENTIALS).UHF(),
        {"labels": ["Fe 3d", "O 2p"], "second_shell": True},
    ),
    "fe2ocl6-fitted": (
        lambda: oxo_dimer("6-31g").ROHF().density_fit("weigend").x2c(),
        {"labels": ["Fe 3d", "O 2p"], "second_shell": True},
    ),
    "benzene2": (lambda: benzene_dimer().RHF(), {"labels": "C 2pz"}),
}

if __name__ == "__main__":
    active_space = tnc.active_space  # Imported before the clock starts.
    for name in sys.argv[1:] or SYSTEMS:
        make, options = SYSTEMS[name]
        mf = make()
        guess = ionic_guess(mf.mol) if mf.mol.spin else None
        start = time.process_time()
        mf.run(guess)
        after_scf = time.process_time()
        ham = active_space(mf, **options)
        end = time.process_time()
        clusters = tnc.find_clusters(ham)
        print(
            f"{name}: {mf.mol.nao} AOs, ({sum(ham.nelec)}e, {ham.norb}o), clusters "
            f"{list(map(len, clusters))} with {clusters.occupations}; SCF {after_scf - start:.1f} "
            f"s, active_space {end - after_scf:.2f} s"
        )
