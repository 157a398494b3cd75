"""Biphenyl's π space: cMF, perturbation theory and TPSCI against full CI."""

import numpy as np
from pyscf import fci, gto

import tn_cluster as tnc

mf = gto.M(atom=tnc.honeycomb("biphenyl"), basis="sto-3g", verbose=0).RHF().run()
ham = tnc.pi_space(mf)
canonical = ham.rotated(np.linalg.eigh(ham.h1).eigenvectors)  # FCI converges faster in these.
exact, _ = fci.direct_spin0.kernel(canonical.h1, canonical.eri, 12, (6, 6), ecore=ham.ecore)

ref = tnc.cmf(ham, [range(6), range(6, 12)])
results = {"cMF": ref, "TPS-PT2": tnc.tps_pt2(ref)}
results |= {f"TPSCI, eps={eps:g}": tnc.tpsci(ref, eps) for eps in (1e-5, 1e-7, 1e-9)}

print(f"{'FCI':<20}{exact:.6f} Eh")
for name, result in results.items():
    print(f"{name:<20}{1e3 * (result.energy - exact):+9.3f} mEh")
