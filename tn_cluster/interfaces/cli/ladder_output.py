"""A spin ladder and an MC-PDFT result, as the commands print them."""

import numpy as np

from tn_cluster.ladder.result import ExchangeCouplings, SpinLadder, spin_text
from tn_cluster.pdft.result import MCPDFTResult
from tn_cluster.runtime.results.table import Table


def ladder_text(ladder: SpinLadder) -> str:
    """Write out the clusters, the rungs and the couplings."""
    heisenberg = _couplings_section("Heisenberg model", ladder.couplings)
    summary = {"method": ladder.method, "energy": f"{ladder.energy:.8f}"}
    summary |= dict(ladder._formatted(("error", "spin", "converged")))
    parts = [_cluster_table(ladder), ladder.report(), heisenberg, _section("Lowest rung", summary)]
    return "\n\n".join(map(str, parts))


def ladder_data(ladder: SpinLadder) -> dict[str, object]:
    """Gather the numbers for JSON, under the names and in the units that `SpinLadder` has."""
    names = ("energy", "error", "spin", "converged", "clusters", "spins", "energies", "gaps")
    names_by_rung = ("errors", "levels", "local_spins", "spin_correlations")
    return {
        "method": ladder._label,
        **{name: getattr(ladder, name) for name in (*names, *names_by_rung)},
        **_couplings_data(ladder.couplings),
    }


def mcpdft_text(result: MCPDFTResult) -> str:
    """Write out the roots or rungs, and a ladder's couplings."""
    if result.couplings is None:
        return str(result.report())
    heisenberg = _couplings_section("MC-PDFT's Heisenberg model", result.couplings)
    return f"{result.report()}\n\n{heisenberg}"


def mcpdft_data(result: MCPDFTResult) -> dict[str, object]:
    """Gather the numbers for JSON, under the names and in the units that `MCPDFTResult` has."""
    names = ("functional", "energy", "e_ot", "e_wavefunction", "spin", "converged")
    names_by_root = ("spins", "energies", "gaps", "levels")
    data: dict[str, object] = {"method": result._method}
    data |= {name: getattr(result, name) for name in (*names, *names_by_root)}
    return data if result.couplings is None else data | _couplings_data(result.couplings)


def _couplings_section(title: str, couplings: ExchangeCouplings) -> str:
    rows = {f"J({i},{j})": f"{coupling:z.2f} cm-1" for (i, j), coupling in couplings.items()}
    rows["residual"] = f"{couplings.residual:.2f} cm-1"
    return _section(f"{title}, H = E0 - 2 sum J(I,J) S_I.S_J", rows)


def _couplings_data(couplings: ExchangeCouplings) -> dict[str, object]:
    return {
        "couplings": [{"clusters": pair, "J": coupling} for pair, coupling in couplings.items()],
        "residual": couplings.residual,
    }


def _cluster_table(ladder: SpinLadder) -> Table:
    """Tell which clusters the subscripts of J stand for."""
    reference = ladder.reference
    spins = ["mixed" if spin is None else spin_text(spin) for spin in reference.cluster_spins]
    columns = {
        "cluster": (range(len(ladder.clusters)), "d"),
        "orbitals": ([len(orbitals) for orbitals in ladder.clusters], "d"),
        "electrons": (np.sum(reference.occupations, axis=1), "d"),
        "S": (spins, ">s"),
    }
    return Table("Mean field", columns)


def _section(title: str, rows: dict[str, str]) -> str:
    return "\n".join([title, *(f"  {name:<18}{text}" for name, text in rows.items())])
