"""Draw the manual's pictures into docs/pictures: `make pictures`."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from pyscf import gto
from pyscf.mcscf import avas

import tn_cluster as tnc

FOLDER = Path(__file__).parent.parent / "pictures"
STYLE = {"edge_color": "#c8d0d8", "label_color": "black", "font_size_inner": 8}


def save(name: str) -> None:
    """Write the current figure."""
    plt.savefig(FOLDER / f"{name}.png", dpi=110, bbox_inches="tight")
    plt.close("all")


def draw_tps(state: tnc.TuckerState) -> None:
    """The core on top, and below it each cluster's selection matrix and factor."""
    n_clusters = len(state.clusters)
    positions: dict[str, tuple[float, float]] = {"CORE": ((n_clusters - 1) / 2, 1.5)}
    for cluster in range(n_clusters):
        positions[f"S{cluster}"] = (cluster, 0.7)
        positions[f"I{cluster}"] = (cluster, 0.3)
        positions[f"k{cluster}"] = (cluster, 0.0)
    _, ax = plt.subplots(figsize=(6, 4))
    state.draw(fix=positions, show_tags=False, show_inds="bond-size", ax=ax, **STYLE)


def draw_mps(state: tnc.MPSState) -> None:
    """The sites in a row, with the size of each bond."""
    positions: dict[str, tuple[float, float]] = {}
    for site in range(state.L):
        positions[f"I{site}"] = (site, 0.8)
        positions[f"k{site}"] = (site, 0.0)
    _, ax = plt.subplots(figsize=(11, 1.6))
    state.draw(fix=positions, show_tags=False, show_inds="bond-size", ax=ax, **STYLE)


def draw_ladder() -> None:
    """The spin ladder of two nitrogen atoms with a neon atom between them, as in spin.md."""
    mol = gto.M(atom="N 0 0 -1.9; Ne 0 0 0; N 0 0 1.9", basis="6-31g", spin=6, verbose=0)
    mf = mol.ROHF().run()
    norb, n_electrons, orbitals = avas.avas(mf, ["N 2p", "Ne 2p"], openshell_option=3)
    mc = mf.CASCI(norb, n_electrons)
    mc.mo_coeff = orbitals
    tnc.spin_ladder(tnc.Hamiltonian.from_pyscf(mc)).plot()


def draw_spectrum() -> None:
    """The butadiene dimer of aggregates.md, by running that page's first example."""
    page = (FOLDER.parent / "aggregates.md").read_text()
    names: dict[str, Any] = {}
    exec(page.partition("```python")[2].partition("```")[0], names)
    _, (left, right) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
    names["result"].plot(left)
    names["result"].couplings(0).plot(right)


def draw_increments() -> None:
    """The orders and the pairs of hexabenzocoronene."""
    mf = gto.M(atom=tnc.honeycomb("hexabenzocoronene"), basis="sto-3g", verbose=0).RHF().run()
    result = tnc.cluster_mbe(tnc.pi_space(mf))
    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    result.plot(left)
    result.plot(right, what="pairs")


def main() -> None:
    plt.switch_backend("Agg")
    mf = gto.M(atom=tnc.honeycomb("triphenylene"), basis="sto-3g", verbose=0).RHF().run()
    ref = tnc.cmf(tnc.pi_space(mf))
    tps = tnc.tpsci(ref, eps=1e-6)
    mps = tnc.dmrg(ref, bond_dim=50)

    draw_tps(tps.state)
    save("tps")
    draw_mps(mps.state)
    save("mps")
    tps.plot()
    save("convergence")
    tnc.entanglement(mps).plot()
    save("entanglement")
    draw_ladder()
    save("ladder")
    draw_spectrum()
    save("spectrum")
    draw_increments()
    save("increments")


if __name__ == "__main__":
    main()
