"""DMRG with one orbital a site: the job for block2, and its answer."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from tn_cluster.clusters.partition import Partition, checked_partition
from tn_cluster.hamiltonian import Hamiltonian, symmetry
from tn_cluster.hamiltonian.hartree_fock import mean_field_densities
from tn_cluster.hamiltonian.target import Target, state_counts
from tn_cluster.mps import child
from tn_cluster.mps.result import DMRGResult, Outcome, Settings
from tn_cluster.mps.spin import chain_of
from tn_cluster.network.chain import Chain
from tn_cluster.orbitals import ordering
from tn_cluster.runtime.checks import choice, count
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.progress import Progress

_TRIAL_BOND, _TRIAL_WINDOW = 50, 0.02
"""Irreps within this energy of the lowest, in a brief run at this bond, are solved in full."""


def orbital_dmrg(
    ham: Hamiltonian,
    together: Partition | None,
    order: Any,
    spin: Any,
    wfnsym: Any,
    guess: Any,
    settings: Settings,
    progress: Progress,
) -> Outcome:
    """Check everything first: block2 answers bad input with a wrong number or a crash."""
    child.require_block2()
    filling = np.einsum("spp->sp", mean_field_densities(ham))
    target = checked_target(ham, spin, wfnsym, settings.nroots)
    twos, nroots = target.spin, target.nroots
    if target.wfnsym is not None and ham.orbsym is None:
        raise InputError(f"wfnsym is {target.wfnsym}, but these orbitals mix irreps.")
    # Sweeps cannot leave the irrep that they fall into, even one that nobody has named.
    orbsym = ham.orbsym or symmetry.hidden_labels(ham.h1, ham.eri) or (0,) * ham.norb
    counts = dict(sorted(state_counts(ham.nelec, orbsym, twos).items()))
    if target.label is not None:
        counts = {target.label: counts[target.label]}
    if order is None and isinstance(guess, DMRGResult) and guess.hamiltonian.norb == ham.norb:
        order = sum(guess.clusters, ())
    orbitals = _checked_order(ham, order, together)
    partition, labels = tuple((p,) for p in orbitals), np.array(orbsym, np.uint8)[orbitals]
    pairs = labels[:, None] ^ labels
    identity = {
        "su2": twos is not None,
        "target": [sum(ham.nelec), ham.nelec[0] - ham.nelec[1] if twos is None else twos],
        "orbsym": labels.tolist(),
    }
    start = _checked_restart(guess, identity, partition, counts)
    job = identity | {
        "h1": ham.h1[np.ix_(orbitals, orbitals)] * (pairs == 0),
        "eri": ham.eri[np.ix_(orbitals, orbitals, orbitals, orbitals)]
        * (pairs[:, :, None, None] == pairs),
        "ecore": ham.ecore,
        "filling": filling.sum(0)[orbitals],
        "watch": settings.callback is not None,
        **settings._replace(callback=None)._asdict(),
    }

    def chains(roots: list[Any]) -> tuple[Chain, ...]:
        return tuple(chain_of(sites, partition, ham.nelec, twos is not None) for sites in roots)

    def on_sweep(sweep: dict[str, Any]) -> None:
        progress.record(f"bond {sweep['bond']}", sweep["energies"][0])
        restart = identity | {"irrep": sweep["irrep"], "sites": next(iter(sweep["roots"]), None)}
        settings.observe(sweep["energies"], lambda: chains(sweep["roots"]), restart)

    def solved(irrep: int, report: Any = on_sweep, **changes: Any) -> dict[str, Any]:
        own = {"irrep": irrep, "nroots": min(nroots, counts[irrep]), "start": start.get(irrep)}
        if ham.norb == 1:  # block2 needs two sites.
            return own | _one_orbital(ham, int(labels[0]))
        return own | child.run("dmrg", job | own | changes, report)

    chosen = list(start if start and nroots == 1 else counts)
    if nroots == 1 and len(chosen) > 1:
        progress.announce("finding the lowest irrep")
        brief = {"bond_dim": min(settings.bond_dim, _TRIAL_BOND), "max_sweeps": 2, "watch": False}
        trials = {irrep: solved(irrep, lambda _: None, **brief)["energies"][0] for irrep in chosen}
        chosen = [irrep for irrep in chosen if trials[irrep] < min(trials.values()) + _TRIAL_WINDOW]
    progress.announce("starting block2")
    runs = [solved(irrep) for irrep in chosen]
    if not progress.history:
        progress.record("exact", runs[0]["energies"][0])
    roots = [
        (e, run, sites)
        for run in runs
        for e, sites in zip(run["energies"], run["roots"], strict=True)
    ]
    energies, runs, blocks = map(
        list, zip(*sorted(roots, key=lambda root: root[0])[:nroots], strict=True)
    )
    return Outcome(
        np.array(energies),
        chains(blocks),
        max(run["discarded"] for run in runs),
        all(run["converged"] for run in runs),
        identity | {"irrep": runs[0]["irrep"], "sites": blocks[0]},
    )


def _one_orbital(ham: Hamiltonian, irrep: int) -> dict[str, Any]:
    count = sum(ham.nelec)
    energy, odd = ham.ecore + count * ham.h1.item() + (count == 2) * ham.eri.item(), count % 2
    labels = (odd, odd, 0), (count, odd, odd * irrep), (count + odd, 0, odd * irrep)
    return {
        "energies": [energy],
        "roots": [[{labels: np.ones((1, 1, 1))}]],
        "discarded": 0.0,
        "converged": True,
    }


def checked_target(ham: Hamiltonian, spin: Any, wfnsym: Any, nroots: int) -> Target:
    """By default S = |Sz|. The target's spin is None if only Sz is conserved."""
    if isinstance(spin, str):
        choice("spin", spin, ("any",))
    if spin is None or (spin == "any" and ham.norb == 1):
        spin = abs(ham.nelec[0] - ham.nelec[1])
    try:
        target = Target.of(ham, None if spin == "any" else spin, wfnsym)
    except InputError as error:
        if ham._point_group is None and str(error).startswith("wfnsym"):
            raise InputError(f"An irrep needs a Hamiltonian with orbsym: {error}") from None
        raise
    if nroots > target.available:
        raise InputError(
            f"nroots is {nroots}, but this spin and irrep have {target.available} states."
        )
    return replace(target, nroots=nroots)


def checked_irrep(ham: Hamiltonian, wfnsym: Any, filling: np.ndarray, twos: int | None) -> int:
    """`wfnsym`, or the product of the open shells when the mean-field orbitals fill in order."""
    if ham.orbsym is None:
        if wfnsym not in (None, 0):
            raise InputError("wfnsym needs a Hamiltonian with orbsym.")
        return 0
    if wfnsym is not None:
        if count("wfnsym", wfnsym) > 7:
            raise InputError(f"wfnsym is {wfnsym}; give one of PySCF's irrep numbers, 0 to 7.")
        return int(wfnsym)
    unpaired = abs(ham.nelec[0] - ham.nelec[1]) if twos is None else twos
    order = np.argsort(-np.round(filling.sum(0), 3), kind="stable")[
        (sum(ham.nelec) - unpaired) // 2 :
    ]
    return int(np.bitwise_xor.reduce(np.array(ham.orbsym)[order[:unpaired]], initial=0))


def _checked_order(ham: Hamiltonian, order: Any, together: Partition | None) -> list[int]:
    if order is None:
        return ordering.banded_order(ordering.couplings(ham), together).tolist()
    if isinstance(order, str):
        choice("order", order, ("fiedler",))
        return ordering.fiedler_order(ham).tolist()
    try:
        return [p for (p,) in checked_partition([[p] for p in order], ham.norb)]
    except (InputError, TypeError):
        raise InputError(
            f"order must list each of the {ham.norb} orbitals once, not {order!r}."
        ) from None


def _checked_restart(
    guess: Any, identity: dict[str, Any], partition: Partition, irreps: Container[int]
) -> dict[int, Any]:
    """The guess's blocks, under its irrep."""
    if guess is None:
        return {}
    if not isinstance(guess, DMRGResult) or guess._restart is None:
        raise InputError(
            "block2 restarts only from an earlier dmrg result with one orbital a site."
        )
    known = guess._restart
    if (
        guess.clusters != partition
        or known["irrep"] not in irreps
        or any(known[k] != v for k, v in identity.items())
    ):
        raise InputError(
            "The guess has other electrons, spin, symmetry or orbital order than this run."
        )
    return {known["irrep"]: known["sites"]}
