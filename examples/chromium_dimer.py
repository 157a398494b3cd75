"""Cr2 as in Larsson et al. (J. Chem. Theory Comput. 18, 749), at a small bond dimension.

CAS(12e, 12o) of 3d and 4s, X2C and cc-pVDZ-DK, with 3s and 3p inactive and the rest frozen. The
CASSCF takes most of the time. The paper's bond dimension was 15,000, without spin adaptation.
`benchmarks/mrci_limit.py` takes the same run to its limit, which lies 0.29 Eh lower.
"""

from pyscf import gto, mcscf

import tn_cluster as tnc

mol = gto.M(atom="Cr 0 0 0; Cr 0 0 1.68", basis="cc-pvdz-dk", symmetry="D2h", verbose=0)
filled = {"Ag": 16, "B1g": 2, "B2g": 4, "B3g": 4, "Au": 0, "B1u": 10, "B2u": 6, "B3u": 6}
mf = mol.RHF().sfx2c1e().set(irrep_nelec=filled).newton().run()
mc = mf.CASSCF(12, 12).set(natorb=True, conv_tol=1e-6)
active = {"Ag": 3, "B1u": 3, "B1g": 1, "Au": 1, "B2g": 1, "B3g": 1, "B2u": 1, "B3u": 1}
core = {"Ag": 5, "B1u": 5, "B2g": 2, "B3g": 2, "B2u": 2, "B3u": 2}
mc.run(mcscf.sort_mo_by_irrep(mc, mf.mo_coeff, active, core))
print(f"CASSCF {mc.e_tot:.6f}", flush=True)

result = tnc.mrci(mc, frozen=10, bond_dim=100, ref_bond_dim=600, tol=1e-3)
print(result, f"with Pople's correction: {result.energy + result.corrections['pople']:.6f}")
