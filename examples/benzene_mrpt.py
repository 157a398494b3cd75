"""Benzene/cc-pVDZ as in Larsson et al. (J. Chem. Theory Comput. 18, 749), at a small bond
dimension.

The reference is an MPS over the valence CAS(30e, 30o), in bonds and antibonds, and the 78 external
orbitals are one site. The paper relaxed the orbitals by DMRG-CASSCF (here: pass a number of macro
iterations) and used bond dimensions of 4,000 and 10,000.
"""

import sys

import numpy as np
from pyscf import gto

import tn_cluster as tnc

mf = gto.M(atom=tnc.honeycomb([(0, 0)]), basis="cc-pvdz", verbose=0).RHF().run()
bonds = tnc.bond_clusters(tnc.Hamiltonian.from_pyscf(mf, frozen=6))
mo = np.hstack(
    [mf.mo_coeff[:, :6], mf.mo_coeff[:, 6:] @ bonds.rotation]
)  # Bonds, antibonds, the rest.
if len(sys.argv) > 1:
    mc = mf.CASSCF(30, 30).set(fcisolver=tnc.FCISolver("dmrg", bond_dim=50, spin=0, tol=1e-5))
    mo = mc.set(max_cycle_macro=int(sys.argv[1])).run(mo).mo_coeff

ham = tnc.Hamiltonian.from_pyscf(mf, mo, frozen=6)
result = tnc.mrpt(ham, 0, 30, variant="nevpt", bond_dim=30, ref_bond_dim=20, tol=1e-2, progbar=True)
print(result, f"Correlation energy {1e3 * (result.energy - mf.e_tot):.1f} mEh; near-exact: -863")
