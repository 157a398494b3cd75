"""The numerical options of `dmrg`, which orbital and cluster sites share."""

from math import comb
from typing import NamedTuple

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.mps.placement import Placement
from tn_cluster.runtime.checks import count, threshold
from tn_cluster.runtime.errors import InputError

DEFAULT_BOND_DIM = 200


class DMRGSettings(NamedTuple):
    """The arguments of `dmrg` that have these names, once checked."""

    bond_dim: int
    nroots: int
    tol: float
    max_sweeps: int
    cutoff: float
    placement: Placement


def checked_settings(
    ham: Hamiltonian,
    bond_dim: object,
    nroots: object,
    tol: object,
    max_sweeps: object,
    cutoff: object,
    placement: Placement,
) -> DMRGSettings:
    """Check a user's options, and that `ham` has `nroots` states."""
    settings = DMRGSettings(
        bond_dim=DEFAULT_BOND_DIM if bond_dim is None else count("bond_dim", bond_dim, 1),
        nroots=count("nroots", nroots, 1),
        tol=threshold("tol", tol),
        max_sweeps=count("max_sweeps", max_sweeps, 1),
        cutoff=threshold("cutoff", cutoff),
        placement=placement,
    )
    n_alpha, n_beta = ham.nelec
    n_states = comb(ham.norb, n_alpha) * comb(ham.norb, n_beta)
    if settings.nroots > n_states:
        raise InputError(f"nroots is {nroots}, but these electrons have only {n_states} states.")
    return settings
