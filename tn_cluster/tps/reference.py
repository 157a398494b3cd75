"""The states that `tpsci` is asked for, and the mean field that it starts from."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.target import Target
from tn_cluster.orbitals import localise
from tn_cluster.orbitals.clustering import find_clusters
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.threads import threaded
from tn_cluster.tps.cmf import CMFResult, cmf, symmetric_reference
from tn_cluster.tps.problem import checked_reference, has_symmetry

_MOST_LOCALISED = 30
"""Localising more orbitals than this takes long."""

_CLEARLY_LOWER = 5e-3


def checked_target(ref: Any, spin: Any, wfnsym: Any, nroots: Any) -> Target:
    ham = ref if isinstance(ref, Hamiltonian) else checked_reference(ref, "tpsci").hamiltonian
    target = Target.of(ham, spin, wfnsym, nroots)
    if target.spin is not None and target.spin > abs(ham.nelec[0] - ham.nelec[1]) + 2:
        # A selected space holds too few of the product states that such a spin is spread over.
        raise InputError(
            f"spin={target.spin} is too far above Sz; give the Hamiltonian nα − nβ = {target.spin}."
        )
    return target


def reference_for(ref: CMFResult | Hamiltonian, target: Target, guess: Any) -> CMFResult:
    """One whose orbitals tell the wanted states from the others, and that fits `guess`."""
    if isinstance(ref, Hamiltonian):
        if target.wfnsym is not None:
            return symmetric_reference(ref, target)
        return _better_mean_field(ref, guess)
    if target.wfnsym is None or has_symmetry(ref):
        return ref
    if not ref._has_automatic_clusters:
        raise InputError(
            "The orbitals or the mean field of this reference mix irreps, so "
            f"wfnsym={target.wfnsym} cannot be kept. Pass the Hamiltonian itself, or make the "
            "reference from find_clusters(ham, keep_symmetry=True)."
        )
    return symmetric_reference(ref.hamiltonian, target)


def _better_mean_field(ham: Hamiltonian, guess: Any) -> CMFResult:
    """Over the automatic clusters, or over clusters of atomic orbitals if that is clearly lower.

    Stretched bonds and open d shells have one electron in each atomic orbital. In any other
    orbitals the selected space grows long, and its energy creeps down far past second order.
    """
    plain = cmf(ham, wfnsym="any")
    guessed_clusters = getattr(guess, "clusters", plain.clusters)
    if guess is not None and guessed_clusters == plain.clusters:
        return plain
    if len(plain.clusters) == 1 or ham.norb > _MOST_LOCALISED or _is_atomic(ham):
        return plain
    with threaded(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        rotation = localise.self_repelling(ham, np.eye(ham.norb))
        clusters = find_clusters(ham.rotated(rotation), measure="density")
        clusters.rotation = rotation
        atomic = replace(cmf(ham, clusters, wfnsym="any"), _has_automatic_clusters=True)
    is_better = atomic.converged and atomic.energy < plain.energy - _CLEARLY_LOWER
    return atomic if is_better or guess is not None else plain


def _is_atomic(ham: Hamiltonian) -> bool:
    """Whether no mixing of two orbitals raises Σ (pp|pp), or the sites are attractive."""
    self_repulsion = np.einsum("pppp->p", ham.eri)
    coulomb, exchange = np.einsum("ppqq->pq", ham.eri), np.einsum("pqqp->pq", ham.eri)
    gains = exchange - (self_repulsion[:, None] + self_repulsion - 2 * coulomb) / 4
    np.fill_diagonal(gains, 0)
    return bool(self_repulsion.max() <= 0 or gains.max() <= 1e-3 * self_repulsion.max())
