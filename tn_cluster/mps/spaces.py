"""A multireference problem: its orbital spaces, reference state and zeroth-order H."""

from dataclasses import dataclass
from math import comb
from types import SimpleNamespace
from typing import Any

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock, pyscf_objects, symmetry
from tn_cluster.hamiltonian.integrals import checked_hamiltonian
from tn_cluster.mps import child
from tn_cluster.mps.dmrg import dmrg
from tn_cluster.mps.result import DMRGResult
from tn_cluster.network.measure import rdm1
from tn_cluster.runtime import memory
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError

Integrals = tuple[np.ndarray, np.ndarray, float]


@dataclass(frozen=True, eq=False)
class Spaces:
    """`cas` is the reference, or None if it is one closed-shell determinant."""

    ham: Hamiltonian
    inactive: int
    active: int
    orbsym: tuple[int, ...]
    e_core: float
    h_active: np.ndarray
    cas: DMRGResult | None

    @property
    def e_refs(self) -> np.ndarray:
        return np.array([self.e_core]) if self.cas is None else self.cas.energies

    @property
    def order(self) -> list[int]:
        """The orbitals along the MPS."""
        middle = [self.inactive + p for (p,) in self.cas.clusters] if self.cas else []
        return [*range(self.inactive), *middle, *range(self.inactive + self.active, self.ham.norb)]

    def placed(self, h1: np.ndarray, eri: np.ndarray, constant: float) -> Integrals:
        """In that order, with what symmetry forbids set to exactly zero."""
        order = self.order
        labels = np.array(self.orbsym, np.uint8)[order]
        pairs = labels[:, None] ^ labels
        return (
            h1[np.ix_(order, order)] * (pairs == 0),
            eri[np.ix_(*[order] * 4)] * (pairs[:, :, None, None] == pairs),
            constant,
        )

    def job(self, rank: int, large_sites: bool) -> dict[str, Any]:
        known: Any = self.cas and self.cas._restart
        return {
            "inactive": self.inactive,
            "active": self.active,
            "rank": rank,
            "large_sites": large_sites,
            "orbsym": [self.orbsym[p] for p in self.order],
            "target": [sum(self.ham.nelec), known["target"][1] if known else 0],
            "irrep": known["irrep"] if known else 0,
            "reference": known["sites"] if known else [],
            "e_ref": float(self.e_refs[0]),
        }

    def fink(self) -> Integrals:
        """The terms that keep the electron count of each space."""
        kinds = np.repeat(
            [0, 1, 3], [self.inactive, self.active, self.ham.norb - self.inactive - self.active]
        )
        moved = (kinds[:, None] - kinds).astype(
            np.int8
        )  # These three numbers make the sums unique.
        return (
            self.ham.h1 * (moved == 0),
            self.ham.eri * (moved[:, :, None, None] == -moved),
            self.ham.ecore,
        )

    def on_reference(self, h1: np.ndarray, eri: np.ndarray, constant: float) -> Integrals:
        """Without the terms that both fill and empty external orbitals.

        They vanish on the reference, and are most of what the external site stores. block2 can add
        no constant once that site's H is zero, so it is shared among the electrons.
        """
        outer = np.arange(self.ham.norb) >= self.inactive + self.active
        either = outer[:, None] | outer
        return (
            h1 * ~(outer[:, None] & outer) + np.diag(~outer) * constant / sum(self.ham.nelec),
            eri * ~(either[:, None, :, None] & either[None, :, None, :]),
            0.0,
        )

    def dyall(self) -> Integrals:
        """The whole active Hamiltonian, and the generalised Fock matrix in the other two spaces."""
        ham, middle = self.ham, slice(self.inactive, self.inactive + self.active)
        density = np.diag(2.0 * (np.arange(ham.norb) < self.inactive))
        if self.cas is not None:
            density[middle, middle] = rdm1(self.cas)
        fock = ham.h1 + hartree_fock.field_of(ham, np.array([density / 2] * 2))[0]
        h1, eri = np.zeros_like(fock), np.zeros(ham.eri.shape)
        for own in (slice(0, middle.start), slice(middle.stop, None)):
            h1[own, own] = fock[own, own]
        h1[middle, middle], eri[(middle,) * 4] = self.h_active, ham.eri[(middle,) * 4]
        return h1, eri, self.e_core - 2 * float(fock.diagonal()[: self.inactive].sum())


def spaces_of(
    source: Any,
    inactive: Any,
    active: Any,
    frozen: int,
    rank: int,
    large_sites: bool,
    bond_dim: int,
    scatters: bool = True,
    **options: Any,
) -> Spaces:
    """Check the counts and the room, then solve the active space. `options` are for its `dmrg`.

    `scatters` says whether the method needs the terms (ij|ab), with a and b external.
    """
    child.require_block2()
    if hasattr(source, "ncas"):
        pyscf_objects.require_converged_scf(source._scf)
        if inactive is not None or active is not None:
            raise InputError(
                "A CAS object gives inactive and active itself; freeze orbitals with frozen=."
            )
        if count("frozen", frozen) > source.ncore:
            raise InputError(
                f"frozen is {frozen}, but the CAS object has {source.ncore} core orbitals."
            )
        options["wfnsym"] = _irrep(source) if options["wfnsym"] is None else options["wfnsym"]
        ham, inactive, active = all_orbitals(source, frozen), source.ncore - frozen, source.ncas
        if options["spin"] is None:
            options["spin"] = pyscf_objects.fixed_spin(source.fcisolver, ham.nelec)
    elif frozen:
        raise InputError(
            "frozen is for a CAS object; freeze a Hamiltonian's core when you make it."
        )
    else:
        ham = checked_hamiltonian(source, "A multireference method")
    inactive, active = count("inactive", inactive), count("active", active)
    nelec, external = tuple(n - inactive for n in ham.nelec), ham.norb - inactive - active
    if external < 0 or ham.norb < 2:
        raise InputError(
            f"{inactive} inactive and {active} active orbitals do not fit the Hamiltonian's "
            f"{ham.norb}."
        )
    if min(nelec) < 0 or max(nelec) > active:
        raise InputError(
            f"nelec={ham.nelec} does not fit {inactive} full inactive orbitals and {active} "
            "active ones."
        )
    orbsym = ham.orbsym or symmetry.hidden_labels(ham.h1, ham.eri) or (0,) * ham.norb
    if large_sites:
        _require_room(orbsym, inactive, active, rank, bond_dim, scatters)
    core, middle = (
        np.array([np.diag(1.0 * (np.arange(ham.norb) < inactive))] * 2),
        slice(inactive, inactive + active),
    )
    fock = ham.h1 + hartree_fock.field_of(ham, core)[0]
    e_core, h_active = ham.ecore + float(np.vdot(ham.h1 + fock, core[0])), fock[middle, middle]
    cas = None
    if active:
        labels = np.array(orbsym[middle], np.uint8)
        pairs = labels[:, None] ^ labels
        eri = ham.eri[(middle,) * 4] * (pairs[:, :, None, None] == pairs)
        small = Hamiltonian(h_active * (pairs == 0), eri, e_core, nelec=nelec, orbsym=labels)
        cas = _reference(small, bond_dim, ham.orbsym is None, options)
    elif options["nroots"] > 1 or options["spin"] or options["wfnsym"]:
        raise InputError("With no active orbitals, the reference is one totally symmetric singlet.")
    return Spaces(ham, inactive, active, orbsym, e_core, h_active, cas)


def _require_room(
    orbsym: tuple[int, ...], inactive: int, active: int, rank: int, bond_dim: int, scatters: bool
) -> None:
    """The external site holds Σ (ij|ab) a†b for each pair ij, unless nothing `scatters` there."""
    inner = inactive + active
    for name, labels in (("inactive", orbsym[:inactive]), ("external", orbsym[inner:])):
        size = len(labels)
        states = sum(comb(2 * size, n) for n in range(rank + 1))
        allowed = sum((labels.count(label) / size) ** 2 for label in set(labels))
        pairs = (name == "external") * inner**2 * size * allowed * (17 * scatters + 6 * allowed)
        memory.require(
            states * (40 * bond_dim + 30 * (inner + 4) ** 2 + 20 * size**2 + pairs),
            f"The {name} site, with {states:,} configurations,",
            "Use a point group, fewer orbitals, a lower excitation rank or a lower bond_dim.",
        )


def _reference(
    small: Hamiltonian, bond_dim: int, any_irrep: bool, options: dict[str, Any]
) -> DMRGResult:
    """In Fiedler order. With unnamed symmetry, it is the lowest state of any irrep."""
    bond, wfnsym = options.pop("ref_bond_dim") or max(bond_dim, 250), options.pop("wfnsym")
    if any_irrep and wfnsym is not None:
        raise InputError("wfnsym needs a Hamiltonian with orbsym.")
    if isinstance(options["spin"], str):
        raise InputError("spin is 2S here: the multireference methods are spin-adapted.")
    return dmrg(
        small, bond, order="fiedler", tol=1e-11, wfnsym="any" if any_irrep else wfnsym, **options
    )


def all_orbitals(mc: Any, frozen: int) -> Hamiltonian:
    """Every orbital past the frozen ones, as the active space of a copy of the CAS object."""
    whole, shift = mc.copy(), mc.ncore - frozen
    whole.ncas, whole.ncore = np.shape(mc.mo_coeff)[-1] - frozen, frozen
    whole.nelecas = tuple(np.add(mc.nelecas, shift).tolist())
    whole.fcisolver = SimpleNamespace(spin=getattr(mc.fcisolver, "spin", None))  # No irrep or S.
    return Hamiltonian.from_pyscf(whole)


def _irrep(mc: Any) -> int | None:
    from pyscf import symm

    name = getattr(mc.fcisolver, "wfnsym", None)
    if name is None or not mc.mol.symmetry:
        return None
    return int(symm.irrep_name2id(mc.mol.groupname, name) if isinstance(name, str) else name) % 10
