"""DMRG in block2, one sweep at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

from tn_cluster.mps import blocks
from tn_cluster.mps.worker import tensors

FIRST_BOND = 25


def solve(job: dict[str, Any], send: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
    """Two-site sweeps until the energy is steady, then a one-site one, whose energy is exact."""
    driver = DMRGDriver(
        stack_mem=job["memory"],
        scratch="scratch",
        n_threads=job["threads"],
        symm_type=SymmetryTypes.SU2 if job["su2"] else SymmetryTypes.SZ,
    )
    driver.bw.b.Random.rand_seed(1)
    norb, nroots, final = len(job["h1"]), job["nroots"], job["bond_dim"]
    driver.initialize_system(norb, *job["target"], job["irrep"], job["orbsym"])
    mpo = driver.get_qc_mpo(
        np.ascontiguousarray(job["h1"]),
        np.ascontiguousarray(job["eri"]),
        ecore=job["ecore"],
        integral_cutoff=job["cutoff"],
        algo_type=MPOAlgorithmTypes.Conventional if norb > 3 else MPOAlgorithmTypes.NC,
        symmetrize=True,
        iprint=0,
    )
    mps, first = _start(driver, job)
    solver, number = _prepared(driver, mpo, mps), 0

    def sweep(bond: int, noise: float, davidson: float) -> np.ndarray:
        nonlocal number
        number += 1
        solver.bond_dims = driver.bw.b.VectorUBond([bond] * number)
        solver.noises = driver.bw.VectorFP([noise] * number)
        solver.davidson_conv_thrds = driver.bw.VectorFP([davidson] * number)
        # Far from its answer, a preconditioned solver heads for the nearest root, not the lowest.
        is_cold = number <= (job["start"] is None or nroots > 1) * min(nroots, 2)
        solver.davidson_type = getattr(
            driver.bw.b.DavidsonTypes, "NoPrecond" if is_cold else "Normal"
        )
        solver.davidson_soft_max_iter = 40 * nroots if is_cold else 4000
        # A sector that a small bond drops may never return, so each keeps one state until the last.
        kinds = driver.bw.b.TruncationTypes
        solver.trunc_type = kinds.KeepOne if bond < final else kinds.Physical
        solver.cutoff = 1e-14 if bond < final else 1e-20
        solver.solve(number, mps.center == 0, 0.0, number - 1)
        energies = np.array(solver.energies[-1])
        roots = tensors.single_roots(driver, mps, nroots) if job["watch"] else []
        send(
            {
                "bond": bond,
                "irrep": job["irrep"],
                "energies": energies,
                "roots": [tensors.exported(driver, root) for root in roots],
            }
        )
        return energies

    for bond, noise in _ramp(first, final):
        sweep(bond, noise, 1e-6)
    energies, discarded, converged = sweep(final, 1e-5, 1e-7), 1e-6, False
    for step in range(1, job["max_sweeps"]):
        davidson = max(min(0.1 * discarded, 1e-6), 1e-4 * job["tol"], 1e-16)
        previous, energies = energies, sweep(final, 0.0 if step > 1 else 1e-6, davidson)
        discarded = float(solver.discarded_weights[-1])
        if step > 1 and np.abs(energies - previous).max() < max(job["tol"], discarded):
            converged = True
            break

    if nroots == 1 and norb > 2:
        solver.me.dot = 1
        energies = sweep(final, 0.0, max(min(0.1 * discarded, 1e-6), 1e-4 * job["tol"], 1e-16))
        mps.dot = 1
        mps.save_data()
    roots = tensors.single_roots(driver, mps, nroots)
    if nroots > 1:
        identity = driver.get_identity_mpo()
        energies = np.array(
            [
                driver.expectation(root, mpo, root) / driver.expectation(root, identity, root)
                for root in roots
            ]
        )
    exported = [tensors.exported(driver, roots[i]) for i in np.argsort(energies)]
    return {
        "energies": np.sort(energies),
        "roots": exported,
        "discarded": discarded,
        "converged": converged,
    }


def _start(driver: Any, job: dict[str, Any]) -> tuple[Any, int]:
    """An MPS, and the bond dimension of the first sweep.

    Noise cannot bring back a sector that both sides of a bond lack. So a start that favours some
    sectors strongly, as sharp occupations or an earlier state do, gets a little of all the others.
    """
    nroots, final, sites = job["nroots"], job["bond_dim"], job["start"]
    first, filling = min(FIRST_BOND * nroots, final), np.clip(job["filling"], 0.4, 1.6)

    def exported(mps: Any) -> Any:
        return tensors.exported(driver, tensors.single_roots(driver, mps, 1)[0])

    if sites is None:
        occupations = filling if nroots == 1 and len(filling) > 8 else None
        mps = driver.get_random_mps("KET", first, nroots=nroots, occs=occupations)
        if occupations is None or np.allclose(filling, job["filling"]):
            return mps, first
        sites = exported(mps)
    else:
        bonds = ({key[2]: array.shape[2] for key, array in site.items()} for site in sites)
        first = min(max(2 * sum(bond.values()) for bond in bonds), final)
    padded = blocks.summed(sites, exported(driver.get_random_mps("EVEN", FIRST_BOND)), 0.02)
    return driver.adjust_mps(tensors.imported(driver, padded, nroots), dot=2)[0], first


def _prepared(driver: Any, mpo: Any, mps: Any) -> Any:
    """With n_sweeps=-1 the solver is only set up, so its environments last between our sweeps."""
    driver.dmrg(mpo, mps, n_sweeps=-1, noises=[1e-5], store_wfn_spectra=False)
    driver._dmrg.me.init_environments(False)
    return driver._dmrg


def _ramp(bond: int, final: int) -> Iterator[tuple[int, float]]:
    while 3 * bond < 2 * final:
        yield from ((bond, 1e-4), (bond, 1e-5))
        bond *= 2
