"""TPSCI at the scale of its paper. Name the parts to run; some take a system."""

import argparse
import os
from collections.abc import Iterator
from typing import Any

import common
import numpy as np
from block2_baseline import time_to_accuracy

import tn_cluster as tnc

LATTICES = {2: -7.399324, 3: -16.66510, 4: -29.6414}  # block2; the last is an unconverged bound.
TABLE_I = {  # The bond in Å, then the paper's PT2 energy and dimension at r, 2r and 3r.
    "N": (1.0977, [(-109.2769, 8274), (-108.9674, 15659), (-108.9572, 12744)]),
    "F": (1.4119, [(-199.0991, 6225), (-199.0556, 3694), (-199.0551, 3956)]),
}
Rows = Iterator[list[Any]]


def solved(
    ham: tnc.Hamiltonian, clusters: Any, frozen: bool, options: dict[str, Any]
) -> dict[str, Any]:
    """One run from the integrals, in a process of its own."""
    common.warm_up()
    seconds, result = common.timed(
        lambda: tnc.tpsci(tnc.cmf(ham, clusters, optimize_orbitals=not frozen), **options)
    )
    names = ("energy", "error", "e_var", "e_pt2", "dim", "converged")
    return {
        "seconds": seconds,
        "peak": common.peak_bytes() / 1e9,
        **{n: getattr(result, n) for n in names},
    }


def run(
    ham: tnc.Hamiltonian, clusters: Any, frozen: bool = False, **options: Any
) -> dict[str, Any]:
    return common.in_fresh_process(solved, ham, clusters, frozen, options)


def series(name: str, ham: tnc.Hamiltonian) -> Rows:
    from tn_cluster.runtime.results.fit import fitted

    os.environ.setdefault("TN_CLUSTER_MEMORY_GB", "7")
    yield [f"{name}: eps", "States", "Variational", "With PT2", "Time", "Peak memory"]
    runs = []
    for eps in (1e-6, 1e-7, 1e-8):
        found = run(ham, common.rings(ham), eps=eps)
        runs.append(found)
        energies = f"{found['e_var']:.5f}", f"{found['energy']:.5f}"
        yield [
            f"{eps:g}",
            f"{found['dim']:,}",
            *energies,
            f"{found['seconds']:.0f} s",
            f"{found['peak']:.1f} GB",
        ]
    line = fitted("", *np.transpose([(-found["e_pt2"], found["energy"]) for found in runs]))
    yield ["limit", "", "", f"{line.energy:.5f} ± {line.error:.5f}", "", ""]


def bond200(name: str, ham: tnc.Hamiltonian) -> Rows:
    yield ["System", "block2 to the end of bond 200", "eps=1e-7 with PT2"]
    ours = run(ham, common.rings(ham), eps=1e-7)
    peer = common.in_fresh_process(time_to_accuracy, ham, -np.inf, 1e-3, 2, 200)
    yield [
        name,
        f"{peer.seconds:.0f} s, {peer.energy:.4f}",
        f"{ours['seconds']:.0f} s, {ours['energy']:.4f}",
    ]


def roots(name: str, ham: tnc.Hamiltonian) -> Rows:
    yield [f"{name}: root", "eV", "⟨S²⟩", "Character"]
    seconds, result = common.timed(
        tnc.tpsci, tnc.cmf(ham, common.rings(ham)), 3e-7, nroots=5, bootstrap=30
    )
    table = result.roots()
    for root in range(5):
        yield [
            root,
            f"{table['eV'][root]:.3f}",
            f"{table['<S^2>'][root]:.2f}",
            table["character"][root],
        ]
    yield [f"{result.dim:,} states, {seconds:.0f} s", "", "", ""]


def stages(name: str, ham: tnc.Hamiltonian) -> Rows:
    from tn_cluster.clusters.sigma.projected import ProjectedHamiltonian
    from tn_cluster.runtime.machine.threads import threaded
    from tn_cluster.tps.problem import mean_field_problem

    yield [f"{name}, eps=1e-7", "Seconds"]
    result = tnc.tpsci(tnc.cmf(ham, common.rings(ham)), 1e-7)
    ref = result.reference
    last = result._solution
    cuts = result._thresholds
    with threaded():
        clustered_ham, basis = mean_field_problem(ref)
        matrix = ProjectedHamiltonian(clustered_ham, last.basis)
        steps = {
            "cMF": lambda: tnc.cmf(ham, common.rings(ham)),
            "Operators": lambda: mean_field_problem(ref),
            "Bases": lambda: basis.prepare(last.basis.blocks),
            "One search": lambda: last.fois(
                clustered_ham, "mp", screen=cuts.screen, search=cuts.search, select=cuts.select
            ),
            "Matrix": lambda: matrix.extend_to(last.space),
            "PT2": lambda: last.fois(clustered_ham, "mp", screen=cuts.pt2_screen),
        }
        for stage, step in steps.items():
            yield [stage, f"{common.timed(step)[0]:.2f}"]


def lattices() -> Rows:
    yield ["Sites", "t2", "States", "With PT2", "block2", "Time"]
    cases = [(side, 1 / 8) for side in LATTICES] + [(2, t2) for t2 in (1 / 32, 1 / 4, 1 / 2)]
    for side, t2 in cases:
        ham = common.plaquettes(side, t2)
        found = run(ham, np.arange(ham.norb).reshape(-1, 4), frozen=True, eps=1e-7)
        peer = (
            LATTICES[side] if t2 == 1 / 8 else tnc.dmrg(ham, 400, order=range(16), tol=1e-5).energy
        )
        yield [
            ham.norb,
            f"{t2:g}",
            f"{found['dim']:,}",
            f"{found['energy']:.5f}",
            f"{peer:.5f}",
            f"{found['seconds']:.1f} s",
        ]


def diatomics() -> Rows:
    yield ["Molecule", "States", "Paper", "With PT2", "From the paper / mEh", "Time"]
    for atom, (bond, published) in TABLE_I.items():
        for stretch, (energy, dim) in enumerate(published, 1):
            ham, clusters = common.diatomic(atom, stretch * bond, "cc-pvdz")
            found = run(ham, clusters, eps=5e-8, eps_search=5e-3, pt2="en")
            cells = (
                f"{found['dim']:,}",
                f"{dim:,}",
                f"{found['energy']:.4f}",
                f"{1e3 * (found['energy'] - energy):+.2f}",
            )
            yield [f"{atom}2 at {stretch}r", *cells, f"{found['seconds']:.0f} s"]


def heat_bath(ham: tnc.Hamiltonian) -> tuple[float, float]:
    import pyci

    def solve() -> float:
        operator = pyci.hamiltonian(ham.ecore, ham.h1.copy(), ham.eri.transpose(0, 2, 1, 3).copy())
        space = pyci.fullci_wfn(ham.norb, *ham.nelec)
        space.add_hartreefock_det()
        matrix = pyci.sparse_op(operator, space)
        energies, vectors = matrix.solve(n=1, tol=1e-8)
        while pyci.add_hci(operator, space, vectors[0], eps=1e-3):
            matrix.update(operator, space)
            energies, vectors = matrix.solve(n=1, tol=1e-8)
        return pyci.compute_enpt2(operator, space, vectors[0], energies[0], 1e-6)

    return common.timed(solve)


def nitrogen() -> Rows:
    yield ["N2/6-31G", "Time", "Error / mEh"]
    (ham, clusters), exact = common.diatomic("N", 1.0977, "6-31g"), -109.1029263853
    seconds, energy = common.in_fresh_process(heat_bath, ham)
    yield ["PyCI, eps=1e-3", f"{seconds:.2f} s", f"{1e3 * (energy - exact):+.2f}"]
    for label, partition in (("four clusters", clusters), ("automatic clusters", None)):
        for eps in (1e-6, 3e-7):
            found = run(ham, partition, eps=eps, pt2="en")
            yield [
                f"{label}, eps={eps:g}",
                f"{found['seconds']:.2f} s",
                f"{1e3 * (found['energy'] - exact):+.2f}",
            ]


def automatic(name: str, ham: tnc.Hamiltonian) -> Rows:
    yield ["System", "Automatic minus rings / mEh", "find_clusters", "TPSCI"]
    order = np.random.default_rng(0).permutation(ham.norb)
    shuffled = ham.rotated(np.eye(ham.norb)[:, order])
    seconds, clusters = common.timed(tnc.find_clusters, shuffled)
    ours, picked = run(shuffled, clusters), run(ham, common.rings(ham))
    yield [
        name,
        f"{1e3 * (ours['energy'] - picked['energy']):+.3f}",
        f"{seconds:.2f} s",
        f"{ours['seconds']:.1f} s",
    ]


def main() -> None:
    parts = {
        part.__name__: part
        for part in (series, bond200, roots, stages, automatic, lattices, diatomics, nitrogen)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("systems", nargs="*", help="FCIDUMP files, or names like triphenylene")
    options = parser.parse_args()
    for arguments in map(common.system, options.systems) if options.systems else [()]:
        rows = parts[options.part](*arguments)
        common.print_table(next(rows), rows)


if __name__ == "__main__":
    main()
