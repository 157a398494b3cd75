"""Writes one small file of each kind in the present format: python -m tests.stored.make

Files of an earlier format stay as they are, and must keep opening.
"""

from pathlib import Path

from pyscf import gto

import tn_cluster as tnc
from tn_cluster.runtime.storage.store import VERSION

ATOMS = "H 0 0 0; H 0 0 0.8; H 1.7 0 0.1; H 1.8 0.2 1.0"


def examples():
    mf = gto.M(atom=ATOMS, basis="sto-3g", verbose=0).RHF().run(conv_tol=1e-12)
    ham, clusters = tnc.Hamiltonian.from_pyscf(mf), tnc.fragment_clusters(mf, [[0, 1], [2, 3]])
    ref = tnc.cmf(ham, clusters)
    tps, mps, mrci = tnc.tpsci(ref, 0.0, max_charge=2), tnc.dmrg(ham, 20), tnc.mrci(ham, 2, 0)
    return {
        "hamiltonian": ham,
        "active_space": tnc.active_space(mf, "H 1s"),
        "cmf": ref,
        "lasscf": tnc.lasscf(mf.CASCI(4, 4), clusters),
        "pt2": tnc.tps_pt2(ref),
        "tpsci": tps,
        "spin_tpsci": tnc.tpsci(ref, 0.0, spin=0),
        "cepa": tnc.cepa(ref, "cisd"),
        "dmrg": mps,
        "cluster_dmrg": tnc.dmrg(ref, 20, basis=tps),
        "srcas": tnc.srcas(mps, 0.0),
        "mrci": mrci,
        "mrpt": tnc.mrpt(ham, 2, 0),
        "mcpdft": tnc.mcpdft(tps, grids_level=0),
        "mbe": tnc.mbe_fci(ham, target="dipole"),
        "cluster_mbe": tnc.cluster_mbe(ref, tolerance=1e-8),
        "scan": tnc.scan([ham], clusters, solve=tnc.tps_pt2),
        "site_basis": tnc.site_basis(ref, 3),
        "extrapolation": tnc.extrapolate([tnc.tpsci(ref, eps) for eps in (1e-3, 1e-5)]),
        "tucker_state": 2j * tps.state,
        "mps_state": mrci.state,
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format{VERSION}")
    folder.mkdir(exist_ok=True)
    for name, value in examples().items():
        tnc.save(folder / f"{name}.h5", value)
    ladder = tnc.spin_ladder(tnc.hubbard([(0, 1)], t=0.5, u=8.0, nelec=2))
    pair = tnc.hubbard([(0, 1), (2, 3)], t=[1.0, 2.0], u=6.0, nelec=4)
    spectrum = tnc.spectrum(tnc.cmf(pair, [[0, 1], [2, 3]]), 3)
    tnc.save(folder.with_name(f"spectrum{VERSION}.h5"), spectrum)
    tnc.save(folder.with_name(f"ladder{VERSION}.h5"), ladder)
