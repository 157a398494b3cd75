"""A space too large for full CI, read as determinants: imidazol-2-ylidene, CAS(14e, 28o)."""

from math import comb

import numpy as np
from pyscf import gto, mcscf

import tn_cluster as tnc

HALF = {"N": (1.05, 0.88), "C": (0.68, 2.22), "H1": (2.00, 0.56), "H2": (1.38, 3.04)}  # y, z in Å
atoms = [("C", (0, 0, 0))]
atoms += [(name[0], (0, side * y, z)) for name, (y, z) in HALF.items() for side in (1, -1)]
mf = gto.M(atom=atoms, basis="6-31g", symmetry=True, verbose=0).RHF().run()
_, natural = mcscf.addons.make_natural_orbitals(mf.MP2().run())
ham = tnc.Hamiltonian.from_pyscf(mf.CASCI(28, 14), natural)
print(f"{comb(28, 7) ** 2:.1e} determinants in all")

small = tnc.dmrg(ham, 32, tol=1e-4)
mps = tnc.dmrg(ham, 64, guess=small, tol=1e-4)
found = tnc.srcas(mps, 1e-5, com=1e-3)
print(
    mps,
    found,
    found.leading(5),
    found.ranks(),
    found.convergence(np.logspace(-2, -5, 4)),
    sep="\n\n",
)
print("\nFidelity between the bond dimensions:", tnc.fidelity(small, mps))
print("Direct sampling:", tnc.srcas(mps, 1e-6, com=1e-3, method="direct", seed=0))
