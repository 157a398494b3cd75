"""N2/cc-pVDZ, CAS(10e, 8o): how MRCISD converges with the bond dimension."""

import matplotlib.pyplot as plt
from pyscf import gto

import tn_cluster as tnc

LIMIT = -109.27264163  # block2 driven directly, at bond dimension 1500.

mf = gto.M(atom="N 0 0 0; N 0 0 1.1208", basis="cc-pvdz", symmetry="D2h", verbose=0).RHF().run()
mc = mf.CASSCF(8, 10).run(conv_tol=1e-11)
runs = [tnc.mrci(mc, frozen=2, bond_dim=bond) for bond in (100, 200, 400, 800, 1500)]
for run in runs:
    print(f"bond {run.bond_dim}: {run.energy:.8f}, {run.energy - LIMIT:+.1e} from the limit")
print(tnc.extrapolate(runs[:3]), runs[-1].corrections)

_, ax = plt.subplots(layout="constrained")
ax.semilogy([run.bond_dim for run in runs], [abs(run.energy - LIMIT) for run in runs], "o-")
ax.set(xlabel="Bond dimension", ylabel="Error / Eh", title="N2/cc-pVDZ MRCISD")
plt.savefig("nitrogen_mrci.png")
