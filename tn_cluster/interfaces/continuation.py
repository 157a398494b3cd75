"""The mean fields along a series of geometries, each started from the one before.

Orbitals are carried over as coefficients of the Löwdin AOs, which are orthonormal at any geometry.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

import tn_cluster as tnc
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.pyscf.active_space import active_orbitals
from tn_cluster.hamiltonian.pyscf.aliases import CASObject, Molecule, SCFObject
from tn_cluster.runtime.errors import InputError
from tn_cluster.tps.cmf.cmf import CMFResult

ScanPoint: TypeAlias = "Hamiltonian | SCFObject | CASObject"
"""One geometry of a scan."""


class _Start(NamedTuple):
    """What a mean field starts from: the user's clusters, or else the last point's solution."""

    clusters: Iterable[Iterable[int]] | None = None
    occupations: Iterable[Sequence[int]] | None = None
    guess: CMFResult | None = None
    orbitals: np.ndarray | None = None  # Those of `guess`, over the Löwdin AOs.


class _MeanField(NamedTuple):
    result: CMFResult
    orbitals: np.ndarray | None  # Over the Löwdin AOs. A bare Hamiltonian has none.


def require_same_basis(points: Sequence[ScanPoint]) -> None:
    """Refuse points between which no orbitals could be carried."""
    bases = {
        point.norb if isinstance(point, Hamiltonian) else tuple(_molecule(point).ao_labels())
        for point in points
    }
    if len(bases) > 1:
        raise InputError("The points of a scan must have the same atoms and basis.")


def mean_fields(
    points: Sequence[ScanPoint],
    clusters: Iterable[Iterable[int]] | None,
    occupations: Iterable[Sequence[int]] | None,
    *,
    frozen: int,
    relax: bool,
) -> Iterator[CMFResult]:
    """Yield the cMF result at each point, or with `relax` the LASSCF result."""
    start = _Start(clusters, occupations)
    for point in points:
        if relax:
            mean_field = _lasscf_at(point, start)
        elif isinstance(point, Hamiltonian):
            ref = tnc.cmf(point, start.clusters, start.occupations, guess=start.guess)
            mean_field = _MeanField(ref, orbitals=None)
        else:
            mean_field = _cmf_at(point, start, frozen)
        yield mean_field.result
        start = _Start(guess=mean_field.result, orbitals=mean_field.orbitals)


def _cmf_at(point: SCFObject | CASObject, start: _Start, frozen: int) -> _MeanField:
    """Run cMF, from the rotation of the active orbitals that is closest to the last point's."""
    to_lowdin = _overlap_root(point.mol)
    ham = Hamiltonian.from_pyscf(point, frozen=frozen)
    active = to_lowdin @ active_orbitals(point, frozen)
    guess = start.guess
    if guess is not None:
        overlap = np.linalg.svd(active.T @ start.orbitals)
        guess = replace(guess, rotation=overlap.U @ overlap.Vh)
    ref = tnc.cmf(ham, start.clusters, start.occupations, guess=guess)
    return _MeanField(ref, active @ ref.rotation)


def _lasscf_at(mc: CASObject, start: _Start) -> _MeanField:
    """Run LASSCF, with the last point's active orbitals in place of those of `mc`."""
    to_lowdin = _overlap_root(_molecule(mc))
    guess = start.guess
    if guess is not None:
        assert start.orbitals is not None
        orbitals = _completed(start.orbitals, to_lowdin @ mc._scf.mo_coeff, mc)
        mc = mc.copy()
        mc.mo_coeff = np.linalg.solve(to_lowdin, orbitals)
        guess = replace(guess, rotation=np.eye(mc.ncas))
    ref = tnc.lasscf(mc, start.clusters, start.occupations, guess=guess)
    return _MeanField(ref, to_lowdin @ ref.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas])


def _completed(active: np.ndarray, scf_orbitals: np.ndarray, mc: CASObject) -> np.ndarray:
    """Add inactive and virtual orbitals to `active`. The inactive are those the SCF fills most."""
    n_active = active.shape[1]
    complement = np.linalg.qr(active, mode="complete").Q[:, n_active:]
    overlap = complement.T @ scf_orbitals
    density = (overlap * mc._scf.mo_occ) @ overlap.T
    fullest_first = complement @ np.linalg.eigh(-density).eigenvectors
    return np.hstack([fullest_first[:, : mc.ncore], active, fullest_first[:, mc.ncore :]])


def _overlap_root(mol: Molecule) -> np.ndarray:
    """S^½, which turns coefficients of the AOs into those of the Löwdin AOs."""
    eigenvalues, eigenvectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    return (eigenvectors * eigenvalues**0.5) @ eigenvectors.T


def _molecule(point: SCFObject | CASObject) -> Molecule:
    if isinstance(point, Hamiltonian) or not hasattr(point, "mo_coeff"):
        raise InputError(
            "A point must be a Hamiltonian or a PySCF SCF or CAS object, not "
            f"{type(point).__name__}."
        )
    return point.mol
