"""Take molecular-orbital integrals from PySCF's SCF, CASCI and CASSCF objects."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tn_cluster.hamiltonian import checks, factorised
from tn_cluster.hamiltonian.frame import Dipole, fingerprint
from tn_cluster.hamiltonian.molecule import MolecularOrbitals, OriginIntegrals
from tn_cluster.hamiltonian.pyscf.aliases import CASObject, CASSolver, Molecule, SCFObject
from tn_cluster.hamiltonian.pyscf.checks import (
    orbitals_of,
    require_converged_cas,
    require_converged_scf,
    require_no_solvent,
    require_restricted,
)
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine import memory

if TYPE_CHECKING:
    from pyscf.df import DF

logger = logging.getLogger(__name__)

_ORTHONORMALITY = 1e-7
"""How far CᵀSC may lie from the identity. Nearly dependent basis sets have large coefficients."""

_DOUBLY_OCCUPIED = 1.5
"""An orbital with at least this occupation may be frozen."""

_MAX_MISSING_ELECTRONS = 0.9
"""Orbitals that miss more of the SCF's electrons than this have left out an occupied one."""

_MOST_WRITTEN_OUT = 48
"""The fitted integrals of more orbitals than this are kept as factors."""

_AUXILIARY_BLOCK = 64


class Fitted(NamedTuple):
    """Density-fitted integrals, as their factors."""

    packed: np.ndarray  # (pair p ≥ q, P)


@dataclass(frozen=True)
class ActiveSpace:
    """Integrals over the active orbitals, as PySCF gives them.

    `orbsym` has the irrep that weighs most in each orbital, so the integrals may not obey it.
    `origin` identifies the molecule, the basis set and the orbitals, and `source` holds them.
    """

    h1: np.ndarray
    eri: np.ndarray | Fitted
    ecore: float
    nelec: tuple[int, int]
    orbsym: tuple[int, ...] | None
    origin: str
    source: MolecularOrbitals | None


class _Repulsion(NamedTuple):
    """What an active space needs of the two-electron integrals."""

    core_field: np.ndarray  # J − K/2 of the core, over atomic orbitals.
    core_exchange: np.ndarray  # Its −K/2.
    eri: np.ndarray | Fitted  # (pq|rs) over the active orbitals, packed.
    fitting: DF | None  # What has fitted them.


def active_space(
    obj: SCFObject | CASObject, mo_coeff: ArrayLike | None, frozen: int
) -> ActiveSpace:
    """The integrals that `Hamiltonian.from_pyscf` describes."""
    from pyscf.mcscf.casci import CASBase
    from pyscf.scf.hf import SCF

    if isinstance(obj, CASBase):
        return _from_cas(obj, mo_coeff, frozen)
    if isinstance(obj, SCF):
        return _from_scf(obj, mo_coeff, frozen)
    raise InputError(
        f"Expected a PySCF SCF, CASCI or CASSCF object, not {type(obj).__name__}. "
        "For a molecule, pass mol.RHF().run()."
    )


def _from_scf(mf: SCFObject, mo_coeff: ArrayLike | None, frozen: int) -> ActiveSpace:
    """All the orbitals of an SCF object, less the `frozen` first ones."""
    from pyscf.scf.uhf import UHF

    if mo_coeff is None:
        require_converged_scf(mf)
    else:  # Only its integrals are used.
        mf = mf.to_rhf() if isinstance(mf, UHF) else mf
        require_restricted(mf)
    mo = _orthonormal(mf, mf.mo_coeff if mo_coeff is None else mo_coeff)
    n_alpha, n_beta = getattr(mf, "nelec", mf.mol.nelec)
    ncore = checks.whole_number(frozen)
    max_core = min(n_alpha, n_beta, mo.shape[1] - 1)
    if ncore is None or not 0 <= ncore <= max_core:
        raise InputError(
            f"frozen is {frozen!r}; give the number of leading, doubly occupied orbitals to "
            f"freeze, from 0 to {max_core}."
        )
    if mo_coeff is not None:
        _require_occupied_inside(mf, mo)
    elif (np.asarray(mf.mo_occ)[:ncore] < _DOUBLY_OCCUPIED).any():
        raise InputError(
            f"frozen={ncore} takes in an orbital that is not doubly occupied. Freeze fewer, or "
            "pass mo_coeff with the core first."
        )
    core = mo[:, :ncore]
    active = mo[:, ncore:]

    hcore = checks.real_array(mf.get_hcore(), "The core Hamiltonian")
    core_density = _core_density(core)
    repulsion = _repulsion(mf, core_density, active)
    space = ActiveSpace(
        h1=active.T @ (hcore + repulsion.core_field) @ active,
        eri=repulsion.eri,
        ecore=mf.energy_nuc() + np.vdot(core_density, hcore + 0.5 * repulsion.core_field),
        nelec=(n_alpha - ncore, n_beta - ncore),
        orbsym=_irreps(mf, active),
        origin=_origin(mf.mol, core, active),
        source=MolecularOrbitals.of(mf.mol, core, active),
    )
    return _with_origin_integrals(space, repulsion.core_exchange, repulsion.fitting)


def _core_density(core: np.ndarray) -> np.ndarray:
    from pyscf.lib import tag_array

    # With its orbitals beside it, fitted exchange is several times cheaper.
    return tag_array(2 * core @ core.T, mo_coeff=core, mo_occ=np.full(core.shape[1], 2.0))


def _with_origin_integrals(
    space: ActiveSpace, core_exchange: np.ndarray, fitting: DF | None
) -> ActiveSpace:
    """Tell the molecule's orbitals how their integrals were made. `core_exchange` is −K/2."""
    source = space.source
    if source is None:
        return space
    integrals = OriginIntegrals(
        ecore=float(space.ecore),
        h1=(space.h1 + space.h1.T) / 2,
        ecore_exchange=float(np.vdot(source.core, core_exchange @ source.core)),
        h1_exchange=source.active.T @ core_exchange @ source.active,
        auxiliary_shells=None if fitting is None else _auxiliary_shells(fitting),
        first_integral=first_integral(space.eri),
    )
    return replace(space, source=replace(source, integrals=integrals))


def _auxiliary_shells(fitting: DF) -> dict[str, list] | None:
    """The auxiliary basis set by atom label, or None if the factors were not made from one."""
    from pyscf import df

    auxmol = fitting.auxmol
    if auxmol is None and fitting.auxbasis is not None:  # Its factors were read from a file.
        auxmol = df.make_auxmol(fitting.mol, fitting.auxbasis)
    return None if auxmol is None else auxmol._basis


def first_integral(eri: np.ndarray | Fitted) -> float:
    """(00|00), from packed integrals or their factors."""
    return float(eri.packed[0] @ eri.packed[0] if isinstance(eri, Fitted) else eri.flat[0])


def _repulsion(mf: SCFObject, core_density: np.ndarray, active: np.ndarray) -> _Repulsion:
    """The core's field and the active (pq|rs), both fitted as the SCF fits them, or both exact."""
    from pyscf import ao2mo, df, scf

    fitting = getattr(mf, "with_df", None)
    get_jk = mf.get_jk
    eri: np.ndarray | Fitted
    if isinstance(fitting, df.DF) and not getattr(mf, "only_dfj", False):
        eri = _fitted_eri(fitting, active)
    else:
        checks.require_memory(active.shape[1])
        source = mf.mol if mf._eri is None else mf._eri
        if fitting is not None:
            logger.info("The SCF approximates J and K differently; using exact integrals for both.")
            source = mf.mol
            get_jk = scf.hf.get_jk
            fitting = None
        eri = symmetrised(ao2mo.full(source, active), active.shape[1])
    if not core_density.any():
        return _Repulsion(np.zeros_like(core_density), np.zeros_like(core_density), eri, fitting)
    coulomb, exchange = get_jk(mf.mol, core_density)
    return _Repulsion(coulomb - 0.5 * exchange, -0.5 * exchange, eri, fitting)


def _fitted_eri(fitting: DF, active: np.ndarray) -> np.ndarray | Fitted:
    """The fitted (pq|rs) of a few orbitals, packed 4-fold, or the factors of many."""
    norb = active.shape[1]
    if norb <= _MOST_WRITTEN_OUT and 12 * norb**4 < memory.budget():
        return symmetrised(fitting.ao2mo(active), norb)
    rank = fitting.get_naoaux()
    factorised.require_memory(norb, rank, 1, "A Hamiltonian")
    packed = np.empty((norb * (norb + 1) // 2, rank))
    start = 0
    for block in _factor_blocks(fitting, active):
        packed[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return Fitted(factorised.compressed(packed))


def _factor_blocks(fitting: DF, active: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the factors over the active orbitals as (pair p ≥ q, P), for some P at a time."""
    from pyscf.ao2mo import _ao2mo

    from tn_cluster.hamiltonian.pyscf.screened_fitting import ScreenedFitting

    norb = active.shape[1]
    if isinstance(fitting, ScreenedFitting):
        for half in fitting.half_transformed(active):
            yield np.tensordot(active.T, half, 1)[np.tril_indices(norb)]
        return
    orbitals = np.asfortranarray(active)
    for block in fitting.loop(_AUXILIARY_BLOCK):
        yield _ao2mo.nr_e2(block, orbitals, (0, norb, 0, norb), aosym="s2", mosym="s2").T


def _cas_fitting(mc: CASObject) -> DF | None:
    """What fits a CAS object's (pq|rs), if anything does."""
    from pyscf import df
    from pyscf.mcscf.df import _DFCAS

    return mc.with_df if isinstance(mc, _DFCAS) and isinstance(mc.with_df, df.DF) else None


def _cas_eri(mc: CASObject, active: np.ndarray) -> np.ndarray | Fitted:
    """A CAS object's own (pq|rs), packed 4-fold or as factors."""
    if _cas_fitting(mc) is not None and mc.ncas > _MOST_WRITTEN_OUT:
        return _fitted_eri(mc.with_df, active)
    checks.require_memory(mc.ncas)
    return symmetrised(mc.get_h2eff(active), mc.ncas)


def _from_cas(mc: CASObject, mo_coeff: ArrayLike | None, frozen: int) -> ActiveSpace:
    """The active space of a CASCI or CASSCF object."""
    require_restricted(mc._scf)
    require_no_solvent(mc)
    if checks.whole_number(frozen) != 0:
        raise InputError(
            f"frozen is {frozen!r}, but a CASCI or CASSCF object has its own core. Leave frozen "
            "out and choose a smaller active space there."
        )
    if mo_coeff is None:
        require_converged_cas(mc)
        mo_coeff = orbitals_of(mc)
    mo = _orthonormal(mc._scf, mo_coeff)
    if mo.shape[1] < mc.ncore + mc.ncas:
        raise InputError(
            f"mo_coeff has {mo.shape[1]} columns; give the {mc.ncore} core orbitals and then the "
            f"{mc.ncas} active ones."
        )
    core = mo[:, : mc.ncore]
    active = mo[:, mc.ncore : mc.ncore + mc.ncas]
    eri = _cas_eri(mc, active)
    state_settings = ("wfnsym", "ss_value", "state")
    if any(getattr(mc.fcisolver, name, None) is not None for name in state_settings):
        logger.warning(
            "The %s object's solver has a target spin, irrep or root. A Hamiltonian fixes only "
            "(nα, nβ), so its lowest state may be another one.",
            type(mc).__name__,
        )
    h1, ecore = mc.get_h1eff(mo)
    space = ActiveSpace(
        h1=h1,
        eri=eri,
        ecore=ecore,
        nelec=solver_electrons(mc.fcisolver, mc.nelecas, mc.mol.spin),
        orbsym=_irreps(mc._scf, active),
        origin=_origin(mc.mol, core, active),
        source=MolecularOrbitals.of(mc.mol, core, active),
    )
    exchange = np.zeros((len(mo), len(mo)))
    if space.source is not None and mc.ncore:
        _, exchange = mc.get_jk(mc.mol, _core_density(core))
    return _with_origin_integrals(space, -0.5 * exchange, _cas_fitting(mc))


def solver_electrons(
    solver: CASSolver, nelec: int | Sequence[int] | np.ndarray, unpaired: int | None = None
) -> tuple[int, int]:
    """(nα, nβ) as PySCF's solvers take them: their `spin` overrides `nelec`.

    Without it, one number of electrons has 2Sz = `unpaired`, or else the lowest.
    """
    total = int(np.sum(nelec))
    spin = getattr(solver, "spin", None)
    if spin is None:
        if np.ndim(nelec):
            pair = np.asarray(nelec)
            return int(pair[0]), int(pair[1])
        spin = total % 2 if unpaired is None else unpaired
    if checks.whole_number(spin) is None or (total + spin) % 2 or abs(spin) > total:
        raise InputError(
            f"{total} active electrons cannot have 2Sz = {spin}; correct nelecas, or the "
            "solver's spin."
        )
    return int(total + spin) // 2, int(total - spin) // 2


def _orthonormal(mf: SCFObject, mo_coeff: ArrayLike) -> np.ndarray:
    """`mo_coeff` as an array, if its columns are orthonormal in the basis set of `mf`."""
    mo = checks.real_array(mo_coeff, "mo_coeff")
    overlap = mf.get_ovlp()
    if mo.ndim != 2 or len(mo) != len(overlap) or not mo.size:
        raise InputError(
            f"mo_coeff has shape {mo.shape}; give one matrix with {len(overlap)} rows, one for "
            "each atomic orbital, and a column for each molecular orbital."
        )
    error = np.abs(mo.T @ overlap @ mo - np.eye(mo.shape[1])).max()
    if error > _ORTHONORMALITY:
        raise InputError(
            f"mo_coeff is not orthonormal: CᵀSC is off the identity by {error:.1e}. Use orbitals "
            "of this geometry and basis, or orthonormalise them with pyscf.lo.vec_lowdin."
        )
    return mo


def _require_occupied_inside(mf: SCFObject, mo: np.ndarray) -> None:
    """Catch active orbitals given without their core, which would receive all the electrons."""
    if mo.shape[0] == mo.shape[1]:
        return
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise InputError(
            f"The {type(mf).__name__} object has not been run, so it cannot tell whether mo_coeff "
            "holds the occupied orbitals. Call its run() first, or give all the orbitals."
        )
    overlaps = mo.T @ mf.get_ovlp() @ mf.mo_coeff
    n_inside = (overlaps**2 @ mf.mo_occ).sum()
    if n_inside < mf.mo_occ.sum() - _MAX_MISSING_ELECTRONS:
        raise InputError(
            f"mo_coeff leaves out occupied orbitals: it holds {n_inside:.1f} of the "
            f"{mf.mo_occ.sum():.0f} electrons. Put the core orbitals first and count them in "
            "frozen=."
        )


def _irreps(mf: SCFObject, active: np.ndarray) -> tuple[int, ...] | None:
    """The irrep that has most of each orbital, by PySCF's number."""
    from pyscf import symm

    mol = mf.mol
    if not mol.symmetry:
        return None
    labels = symm.label_orb_symm(
        mol, mol.irrep_id, mol.symm_orb, active, mf.get_ovlp(), check=False
    )
    return tuple(map(int, labels))


def _origin(mol: Molecule, core: np.ndarray, active: np.ndarray) -> str:
    """The `Orbitals.origin` of an active space: a hash of the atoms, basis set and orbitals."""
    shells = []
    for shell in range(mol.nbas):
        shells.append((mol.bas_atom(shell), mol.bas_angular(shell)))
        shells.append(mol.bas_exp(shell))
        shells.append(mol.bas_ctr_coeff(shell))
    return f"pyscf:{fingerprint(mol.atom_charges(), mol.atom_coords(), *shells, core, active)}"


def symmetrised(eri: np.ndarray, norb: int) -> np.ndarray:
    """PySCF's integrals, packed 4-fold, with (pq|rs) and (rs|pq) averaged."""
    from pyscf import ao2mo

    packed = ao2mo.restore(4, eri, norb)
    return (packed + packed.T) / 2


def active_orbitals(obj: SCFObject | CASObject, frozen: int) -> np.ndarray:
    """The AO coefficients of the orbitals of `Hamiltonian.from_pyscf(obj, frozen=frozen)`."""
    return orbitals_of(obj)[:, _active_columns(obj, frozen)]


def dipole(obj: SCFObject | CASObject, mo_coeff: ArrayLike | None, frozen: int) -> Dipole | None:
    """The dipole operator over the active orbitals. A model without atoms has none."""
    mol = obj.mol
    mo = orbitals_of(obj) if mo_coeff is None else np.asarray(mo_coeff)
    if not mol.natm or mol.nao != len(mo):
        return None
    active = _active_columns(obj, frozen)
    core = slice(active.start)
    mo = mo[:, : active.stop]
    with mol.with_common_origin((0, 0, 0)):
        matrices = -mo.T @ mol.intor("int1e_r") @ mo
    core_dipole = 2 * np.einsum("xii->x", matrices[:, core, core])
    nuclear_dipole = mol.atom_charges() @ mol.atom_coords()
    return Dipole(matrices[:, active, active].copy(), nuclear_dipole + core_dipole)


def _active_columns(obj: SCFObject | CASObject, frozen: int) -> slice:
    """The active columns of `mo_coeff`: a CAS object's, or all after the `frozen` first ones."""
    ncore = getattr(obj, "ncore", frozen)
    return slice(ncore, ncore + obj.ncas if hasattr(obj, "ncas") else None)
