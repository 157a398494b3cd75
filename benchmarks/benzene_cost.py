"""Time REPT2 on benzene at three bond dimensions, and project the paper's run at bond 10,000.

    python benchmarks/benzene_cost.py 100 200 400 --folder benzene

The orbitals are those of `examples/benzene_mrpt.py`. The integrals, every sweep and each timing are
kept in the folder, so the same command goes on where it stopped.
"""

import argparse
import json
import os
import warnings
from pathlib import Path

import common
import numpy as np
from mrci_limit import nitrogen
from pyscf import gto, lo

import tn_cluster as tnc
from tn_cluster.mps.block2.cost import expected_cost
from tn_cluster.mps.multireference.spaces import checked_spaces
from tn_cluster.mps.multireference.zeroth_order import operator_kinds


def benzene() -> tnc.Hamiltonian:
    """cc-pVDZ, with the 30 localised valence orbitals first."""
    mol = gto.M(atom=tnc.honeycomb([(0, 0)]), basis="cc-pvdz", symmetry="Cs", verbose=0)
    mf = mol.RHF().run()
    to_minimal = gto.intor_cross("int1e_ovlp", mol, lo.iao.reference_mol(mol))
    orbitals = np.asarray(mf.mo_coeff)
    active, external = [], []
    for irrep in (0, 1):
        in_irrep = (mf.get_orbsym() == irrep) & (np.arange(mol.nao) >= 6)
        bonds = orbitals[:, in_irrep & (mf.mo_occ > 0)]
        empty = orbitals[:, in_irrep & (mf.mo_occ == 0)]
        empty = empty @ np.linalg.svd(empty.T @ to_minimal).U
        antibonds, rest = np.hsplit(empty, [bonds.shape[1]])
        for part in (bonds, antibonds):
            active.append(lo.PM(mol, part).set(init_guess="cholesky").kernel())
        external.append(rest)
    mo_coeff = np.hstack([orbitals[:, :6], *active, *external])
    return tnc.Hamiltonian.from_pyscf(mf, mo_coeff, frozen=6)


def sweep_seconds(ham: tnc.Hamiltonian, n_active: int, bond: int, folder: Path) -> float:
    """The mean wall time of one sweep each way, after a first that includes the set-up."""
    path = folder / f"seconds-{bond}.json"
    if not path.exists():
        options = {"bond_dim": bond, "ref_bond_dim": 100, "max_sweeps": 3, "tol": 0.0}
        result = tnc.mrpt(ham, 0, n_active, checkpoint=folder / "rept.h5", progbar=True, **options)
        ends = [step.seconds for step in result.history[1:]]
        path.write_text(json.dumps((ends[-1] - ends[0]) / (len(ends) - 1)))
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bonds", nargs=3, type=int)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--target", type=int, default=10_000, help="the bond to project to")
    parser.add_argument("--nitrogen", action="store_true", help="try the script on N2/cc-pVDZ")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # So that seconds on an idle machine are core-seconds.
    warnings.simplefilter("ignore", tnc.ConvergenceWarning)
    make, n_active = (nitrogen, 8) if options.nitrogen else (benzene, 30)
    options.folder.mkdir(exist_ok=True)
    integrals = options.folder / "integrals.h5"
    if not integrals.exists():
        tnc.save(integrals, make())
    ham = tnc.load(integrals)

    bonds = sorted(options.bonds)
    seconds = [sweep_seconds(ham, n_active, bond, options.folder) for bond in bonds]
    common.print_table(["Bond", "One sweep / s"], zip(bonds, np.round(seconds, 1), strict=True))
    # The power rises with the bond, towards three. So these two bracket the time.
    power = np.polyfit(np.log(bonds), np.log(seconds), 1)[0]
    least, most = seconds[-1] / 3600 * (options.target / bonds[-1]) ** np.array([power, 3])
    hours = f"{least:.3g} (power {power:.1f}) to {most:.3g} core-hours"
    print(f"\nA sweep at bond {options.target:,}: {hours}")

    space = checked_spaces(ham, 0, n_active, 0).excitation_space(2, True, 0)
    rows = []
    for n_ranks in (1, 8, 32, 128):
        cost = expected_cost(space, operator_kinds("rept", 2), options.target, 1, n_ranks)
        sizes = (cost.fixed + cost.sites + cost.enlarged, cost.fixed, cost.files)
        rows.append([n_ranks, *(f"{nbytes / 1e9:,.0f}" for nbytes in sizes)])
    common.print_table(["Ranks", "GB a rank", "With operators on disk", "GB of bonds' files"], rows)


if __name__ == "__main__":
    main()
