"""The schedule of sweeps for a cluster MPS."""

from typing import Any

import numpy as np

from tn_cluster.clusters.partition import Partition
from tn_cluster.clusters.terms import term_table
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.mps.result import Outcome, Settings
from tn_cluster.mps.sweeps import Sweeps, random_start
from tn_cluster.network import forms
from tn_cluster.network.bases import SiteBasis
from tn_cluster.network.chain import Chain, plus
from tn_cluster.network.channels import channels
from tn_cluster.network.mpo import site_operators
from tn_cluster.orbitals.occupations import default_occupations
from tn_cluster.runtime import memory
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.progress import Progress


def cluster_dmrg(
    ham: Hamiltonian,
    partition: Partition,
    basis: SiteBasis | None,
    guess: Any,
    settings: Settings,
    progress: Progress,
) -> Outcome:
    """Padded sweeps until the energy is steady, then one that cuts every bond to size."""
    bond_dim, nroots = settings.bond_dim, settings.nroots
    if basis is None:
        largest = max(map(len, partition))
        memory.require(
            16.0**largest * 4,
            f"The complete basis of a site of {largest} orbitals",
            "Use smaller clusters, or give a basis from site_basis.",
        )
    progress.announce("MPO")
    operators = site_operators(channels(term_table(ham, partition), settings.cutoff), basis)
    vectors = None if basis is None else basis.vectors
    start = None if guess is None else _guessed(guess, ham, partition, basis, bond_dim)
    if start is None:
        fock = default_occupations(ham, partition)
        start = Chain(partition, tuple(random_start(operators, ham.nelec, fock, nroots)), vectors)
        start = start.compressed(max(bond_dim, nroots)).normalised()
    state = Sweeps(operators, start.sites, ham.nelec, nroots)

    def chains() -> tuple[Chain, ...]:
        return tuple(Chain(partition, tuple(sites), vectors) for sites in state.states())

    extra, energies = max(4, bond_dim // 4), [np.full(nroots, np.inf)]
    discarded, steady, error = 0.0, False, 1e-3
    for _ in range(settings.max_sweeps - 1):
        sweep = state.sweep(bond_dim, extra, max(0.2 * error**0.5, 0.1 * settings.tol**0.5), 30)
        discarded = sweep.discarded
        progress.record(f"bond {bond_dim}", sweep.energies[0])
        settings.observe(sweep.energies, chains)
        if len(sweep.energies) < nroots:
            continue
        energies.append(sweep.energies)
        # Sweeps in opposite directions truncate differently, so compare with the last two.
        error = min(float(np.abs(earlier - sweep.energies).max()) for earlier in energies[-3:-1])
        if error < max(settings.tol, discarded):
            steady = True
            break
        error = min(0.1 * error, 1e-3)
    residual = max(0.1 * settings.tol**0.5, 0.3 * discarded**0.5) if steady else 1e-3
    last = state.sweep(bond_dim, 0, residual, 200)
    if len(last.energies) < nroots:
        raise InputError(f"These sites and this bond dimension hold fewer than {nroots} states.")
    progress.record(f"bond {bond_dim}", last.energies[0])
    settings.observe(last.energies, chains)
    return Outcome(
        last.energies, chains(), max(discarded, last.discarded), steady and last.converged
    )


def _guessed(
    guess: Any, ham: Hamiltonian, partition: Partition, basis: SiteBasis | None, bond_dim: int
) -> Chain | None:
    """`guess` on these sites, or None if nothing of it is left."""
    found = forms.read(guess, "dmrg")
    if found.norb != ham.norb:
        raise InputError(f"The guess has {found.norb} orbitals, but the Hamiltonian {ham.norb}.")
    chain = forms.as_chain(found.form, partition, 2 * bond_dim).in_basis(
        basis.vectors if basis else None
    )
    last = {key: block.real for key, block in chain.sites[-1].items() if plus(*key) == ham.nelec}
    sites = [{key: block.real for key, block in site.items()} for site in chain.sites[:-1]]
    chain = chain.with_sites([*sites, last])
    return (
        chain.compressed(bond_dim).normalised()
        if chain.norm() > 1e-6 * forms.norm(found.form)
        else None
    )
