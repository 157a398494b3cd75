"""The Hamiltonian that every method takes."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tn_cluster.hamiltonian import checks, factorised, fcidump, symmetry
from tn_cluster.hamiltonian.frame import Dipole, Orbitals, fingerprint
from tn_cluster.hamiltonian.point_group import PointGroup, irrep_product
from tn_cluster.hamiltonian.pyscf import active_space
from tn_cluster.hamiltonian.pyscf.aliases import CASObject, Molecule, SCFObject
from tn_cluster.hamiltonian.pyscf.state_irrep import state_irrep
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.results.labels import Irrep

logger = logging.getLogger(__name__)

_SPARSE_RATIO = 1000
"""If at most one two-electron integral in so many is nonzero, those are listed in `_nonzero`."""

_MANY_ORBITALS = 100
"""From this many orbitals on, a second array of n⁴ integrals is avoided where factors exist."""

_CHECKSUM_DECIMALS = 5
"""Two Hamiltonians are taken for the same if their checksums agree to this many decimals."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Hamiltonian:
    r"""An immutable, spin-free electronic Hamiltonian over real, orthonormal orbitals.

    $$
    H = E_\mathrm{core} + \sum_{pq,\sigma} h_{pq} a^\dagger_{p\sigma} a_{q\sigma}
        + \frac{1}{2} \sum_{pqrs,\sigma\tau} (pq|rs)
          a^\dagger_{p\sigma} a^\dagger_{r\tau} a_{s\tau} a_{q\sigma}
    $$

    It holds the numbers of α and β electrons too. Build one from arrays, or with
    `Hamiltonian.from_pyscf`, `Hamiltonian.from_fcidump`, `Hamiltonian.from_factors` or `hubbard`.
    Energies are in hartree, and orbitals count from 0.

    Parameters
    ----------
    h1 : array_like, shape (norb, norb)
        One-electron integrals.
    eri : array_like
        Two-electron integrals (pq|rs) in chemists' order: with four indices, as a
        (norb², norb²) matrix, or packed 4-fold or 8-fold as PySCF packs them.
    ecore : float
        The constant: nuclear repulsion plus any frozen core.
    nelec : int or (int, int)
        (nα, nβ). One integer means the lowest Sz.
    orbsym : sequence of int, optional
        PySCF's irrep number of each orbital. The integrals must obey them.
    groupname : str, optional
        The point group of `orbsym`, as PySCF's `mol.groupname`. With it, irreps have names.

    Attributes
    ----------
    h1 : ndarray, shape (norb, norb)
        The one-electron integrals, as a read-only, C-contiguous float64 copy.
    eri : ndarray, shape (norb, norb, norb, norb)
        The two-electron integrals (pq|rs), likewise. A Hamiltonian that has `factors` multiplies
        them out when this is first read, or raises `MemoryBudgetError`.
    factors : ndarray of shape (naux, norb, norb), or None
        The read-only L of (pq|rs) = Σ L[P, p, q] L[P, r, s], if they are held in place of `eri`.
    ecore : float
        The constant.
    nelec : (int, int)
        (nα, nβ).
    orbsym : tuple of int, or None
        The irrep of each orbital in D2h or its subgroup, by PySCF's number, if it is known.
    wfnsym : int or None
        The irrep that solvers take unless they are given another: a file's ISYM above 1.
    orbitals : Orbitals
        Which orbitals the integrals are in.
    dipole : Dipole or None
        The dipole operator, if the integrals came from a molecule in PySCF.
    mol : pyscf.gto.Mole or None
        A copy of that molecule, which is kept through rotations and in files.
    mo_coeff : ndarray of shape (nao, norb), or None
        The orbitals of the integrals, over the AOs of `mol`.

    Raises
    ------
    InputError
        If the integrals are not real, finite and symmetric, or the electrons do not fit.
    MemoryBudgetError
        If the four-index array would not fit.

    Examples
    --------
    H₂ in a minimal basis, whose Hartree–Fock determinant fills orbital 0:

    >>> import numpy as np
    >>> import tn_cluster as tnc
    >>> h1 = np.diag([-1.2528, -0.4756])
    >>> eri = [0.6746, 0.0, 0.1813, 0.6636, 0.0, 0.6975]  # Packed 8-fold.
    >>> ham = tnc.Hamiltonian(h1, eri, ecore=0.7143, nelec=2)
    >>> ham
    Hamiltonian(norb=2, nelec=(1, 1), ecore=0.7143)
    >>> print(f"{ham.ecore + 2 * ham.h1[0, 0] + ham.eri[0, 0, 0, 0]:.4f}")
    -1.1167
    """

    h1: np.ndarray
    eri: np.ndarray
    ecore: float
    nelec: tuple[int, int]
    orbsym: tuple[int, ...] | None
    orbitals: Orbitals
    dipole: Dipole | None
    wfnsym: Irrep | None
    _nonzero: np.ndarray | None  # The rows (p, q, r, s) of the nonzero `eri`, if they are few.
    _point_group: PointGroup | None
    _state_irrep: int | None  # Of the state that the integrals came with. It asks for nothing.
    _factors: np.ndarray | None  # As (p, q, P). With them, `eri` is made when it is first read.

    def __init__(
        self,
        h1: ArrayLike,
        eri: ArrayLike,
        ecore: float = 0.0,
        *,
        nelec: int | Sequence[int],
        orbsym: Sequence[int] | np.ndarray | None = None,
        groupname: str | None = None,
    ) -> None:
        h1 = checks.one_electron(h1)
        ecore = checks.real_number(ecore, "ecore")
        nelec = checks.electrons(nelec, len(h1))
        self._fill(h1, checks.two_electron(eri, len(h1)), ecore, nelec, orbsym, groupname)

    def _fill(
        self,
        h1: np.ndarray,
        repulsion: np.ndarray,
        ecore: float,
        nelec: tuple[int, int],
        orbsym: Sequence[int] | np.ndarray | None,
        groupname: str | None,
    ) -> None:
        """Set the fields. `repulsion` is (pq|rs), or its factors as (p, q, P)."""
        if orbsym is None and groupname is not None:
            raise InputError("groupname names the irreps of orbsym; give both, or neither.")
        labels = None if orbsym is None else symmetry.checked_labels(orbsym, h1, repulsion)
        group = None if orbsym is None else PointGroup.of(groupname, orbsym)
        is_dense = repulsion.ndim == 4
        is_sparse = is_dense and np.count_nonzero(repulsion) <= repulsion.size / _SPARSE_RATIO
        self.__setstate__(
            {
                "h1": h1,
                "eri" if is_dense else "_factors": repulsion,
                "ecore": ecore,
                "nelec": nelec,
                "orbsym": labels,
                "wfnsym": None,
                "_point_group": group,
                "orbitals": Orbitals(f"integrals:{fingerprint(h1, repulsion)}", np.eye(len(h1))),
                "dipole": None,
                "_nonzero": np.argwhere(repulsion) if is_sparse else None,
            }
        )

    @classmethod
    def from_factors(
        cls,
        h1: ArrayLike,
        factors: ArrayLike,
        ecore: float = 0.0,
        *,
        nelec: int | Sequence[int],
        orbsym: Sequence[int] | np.ndarray | None = None,
        groupname: str | None = None,
    ) -> Hamiltonian:
        r"""Build a Hamiltonian from density-fitted or Cholesky factors, without its n⁴ integrals.

        $$
        (pq|rs) = \sum_P L^P_{pq} L^P_{rs}
        $$

        Parameters
        ----------
        h1 : array_like, shape (norb, norb)
            One-electron integrals.
        factors : array_like, shape (naux, norb, norb)
            The symmetric matrices L, or their lower triangles packed as PySCF packs them.
        ecore, nelec, orbsym, groupname
            As for `Hamiltonian`.

        Returns
        -------
        Hamiltonian
            It holds a copy of the factors, as `.factors`.

        Raises
        ------
        InputError
            If the arrays are not real, finite and symmetric, or the electrons do not fit.
        MemoryBudgetError
            If the copy would not fit.

        Examples
        --------
        Two Hubbard sites with U = 4 have one factor each:

        >>> import tn_cluster as tnc
        >>> factors = [[[2, 0], [0, 0]], [[0, 0], [0, 2]]]
        >>> ham = tnc.Hamiltonian.from_factors([[0, -1], [-1, 0]], factors, nelec=2)
        >>> ham.factors.shape, float(ham.eri[1, 1, 1, 1])
        ((2, 2, 2), 4.0)
        """
        h1 = checks.one_electron(h1)
        norb = len(h1)
        ecore = checks.real_number(ecore, "ecore")
        nelec = checks.electrons(nelec, norb)
        repulsion = factorised.unpacked(checks.packed_factors(factors, norb), norb)
        ham = object.__new__(cls)
        ham._fill(h1, repulsion, ecore, nelec, orbsym, groupname)
        return ham

    @classmethod
    def from_pyscf(
        cls, obj: SCFObject | CASObject, mo_coeff: ArrayLike | None = None, *, frozen: int = 0
    ) -> Hamiltonian:
        """Build the Hamiltonian of a PySCF SCF, CASCI or CASSCF object.

        Parameters
        ----------
        obj : RHF, ROHF, RKS, ROKS, CASCI or CASSCF
            A converged SCF object gives all its orbitals, a CASCI or CASSCF object its active
            space. Its own integrals are used, whether density-fitted, X2C or those of a model.
            One reloaded from a checkpoint is taken if its orbital gradient is below 1e-3. A CAS
            object built on UHF is taken, over the α orbitals that PySCF gave it.
        mo_coeff : array_like, shape (nao, nmo), optional
            Orthonormal orbitals to use instead of the object's, core first. Virtual orbitals
            may be left out. Only the object's integrals are then used, so it may be UHF, or
            unconverged.
        frozen : int
            How many leading orbitals of an SCF object stay doubly occupied, inside `ecore`.

        Returns
        -------
        Hamiltonian
            It has the molecule, its dipole operator, and the point group if the orbitals are
            adapted to it. If the object is density-fitted, it holds `factors` in place of `eri`
            from 49 orbitals on, or where `eri` would not fit.

        Raises
        ------
        InputError
            If the object is GHF, spinor, periodic or solvated. Without `mo_coeff`, also if it
            holds two sets of orbitals, as UHF does, or orbitals where an SCF or a CASSCF gave up.
        MemoryBudgetError
            If the integrals would not fit.

        Examples
        --------
        >>> import tn_cluster as tnc
        >>> from pyscf import gto
        >>> mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", symmetry=True, verbose=0)
        >>> mf = mol.RHF().run()
        >>> ham = tnc.Hamiltonian.from_pyscf(mf, frozen=1)
        >>> ham.norb, ham.nelec, ham.groupname
        (5, (1, 1), 'Coov')

        A CAS object gives its active space:

        >>> tnc.Hamiltonian.from_pyscf(mf.CASCI(2, 2)).norb
        2
        """
        space = active_space.active_space(obj, mo_coeff, frozen)
        # Transforming a nearly dependent basis leaves more rounding error than a user's array may
        # have.
        h1 = (space.h1 + space.h1.T) / 2
        if isinstance(space.eri, active_space.Fitted):
            ham = cls.from_factors(h1, space.eri.packed.T, space.ecore, nelec=space.nelec)
        else:
            ham = cls(h1, space.eri, space.ecore, nelec=space.nelec)

        group = None if space.orbsym is None else PointGroup.of(obj.mol.groupname, space.orbsym)
        if group is not None and not symmetry.obeyed(group.labels, ham.h1, ham._repulsion):
            logger.info("The orbitals are not symmetry-adapted; orbsym is dropped.")
            group = None
        irrep = None
        if group is not None:
            irrep = state_irrep(obj, group, ham.nelec, same_orbitals=mo_coeff is None)
        return replaced(
            with_point_group(ham, group),
            orbitals=Orbitals(space.origin, np.eye(ham.norb), space.source),
            dipole=active_space.dipole(obj, mo_coeff, frozen),
            _state_irrep=irrep,
        )

    @classmethod
    def from_fcidump(
        cls, path: str | os.PathLike[str], *, orbitals: fcidump.OrbitalKind | None = None
    ) -> Hamiltonian:
        """Read the Hamiltonian in an FCIDUMP file, plain or gzipped.

        Complex orbitals with real integrals (plane waves, k points, Lz) are combined into real
        ones, and a warning in the log says which. ORBSYM is kept only if the integrals obey it.
        An ISYM above 1 becomes `wfnsym`. With PNTGRP, irreps have PySCF's names and numbers.

        Parameters
        ----------
        path : str or path
            The file.
        orbitals : {"real", "complex"}, optional
            What the file's spatial orbitals are; by default the integrals decide. With "real", a
            line (pq|rs) stands for (qp|rs) too. With "complex", it does not.

        Returns
        -------
        Hamiltonian
            Its electrons are those of NELEC and MS2.

        Raises
        ------
        InputError
            If the file is missing, damaged, inconsistent, unrestricted, over spin orbitals,
            non-Hermitian or cannot be made real, or if it could mean two things.
        MemoryBudgetError
            If its NORB would not fit.

        Examples
        --------
        >>> from pathlib import Path
        >>> import tn_cluster as tnc
        >>> lines = [
        ...     "&FCI NORB=2, NELEC=2, MS2=0 &END",
        ...     " 4.0  1 1 1 1",
        ...     " 4.0  2 2 2 2",
        ...     "-1.0  2 1 0 0",
        ...     " 0.5  0 0 0 0",
        ... ]
        >>> _ = Path("FCIDUMP").write_text("\\n".join(lines))
        >>> tnc.Hamiltonian.from_fcidump("FCIDUMP")
        Hamiltonian(norb=2, nelec=(1, 1), ecore=0.5)
        """
        file = fcidump.read(path, orbitals)
        ham = cls(file.h1, file.eri, file.ecore, nelec=file.header.nelec)
        stated = fcidump.read_symmetry(file.header, ham.h1, ham.eri, file.rotation)
        if stated.group is None:
            return ham
        return replaced(
            with_point_group(ham, stated.group),
            wfnsym=None if stated.wfnsym is None else stated.group.irrep(stated.wfnsym),
            _state_irrep=stated.state_irrep,
        )

    def to_fcidump(self, path: str | os.PathLike[str], *, pntgrp: bool = True) -> None:
        """Write an FCIDUMP file at full precision, gzipped if `path` ends in .gz.

        ORBSYM and ISYM are in Molpro's numbering. ISYM is `wfnsym`, or else the irrep of the state
        that the integrals came with, or else that of the determinant which fills the orbitals in
        order. A failed write leaves any old file as it was.

        Parameters
        ----------
        path : str or path
            The file to write or replace.
        pntgrp : bool
            Whether to name the point group, so that irreps keep their names and numbers when the
            file is read again. Turn it off for a program that reads the header as a Fortran
            namelist, and so refuses keys that it does not know.

        Examples
        --------
        >>> import tn_cluster as tnc
        >>> ham = tnc.hubbard([(0, 1), (1, 2)], t=1 / 3, u=4.0, nelec=3)
        >>> ham.to_fcidump("chain.fcidump.gz")
        >>> again = tnc.Hamiltonian.from_fcidump("chain.fcidump.gz")
        >>> again.nelec, bool((again.h1 == ham.h1).all())
        ((2, 1), True)
        """
        if self.orbsym is None:
            if self.wfnsym is not None:
                logger.warning(
                    "These orbitals mix irreps, so the file has no ORBSYM and cannot ask for "
                    "wfnsym=%s. To keep it, write the Hamiltonian from before the rotation.",
                    self.wfnsym,
                )
            lines = fcidump.written_symmetry(None, (0,) * self.norb, 0, pntgrp)
        else:
            lines = fcidump.written_symmetry(self.groupname, self.orbsym, self._isym(), pntgrp)
        fcidump.write(path, self.h1, self.eri, self.ecore, self.nelec, lines)

    def _isym(self) -> int:
        """The irrep that a file names in ISYM, by PySCF's number."""
        if self.wfnsym is not None:
            return self.wfnsym
        if self._state_irrep is not None:
            return self._state_irrep
        irreps = self.orbsym or ()
        if self._point_group is not None:
            irreps = self._point_group.irreps
        open_shells = irreps[min(self.nelec) : max(self.nelec)]
        return irrep_product(open_shells)

    @property
    def norb(self) -> int:
        """The number of spatial orbitals."""
        return len(self.h1)

    @property
    def mol(self) -> Molecule | None:
        """The molecule, if the integrals came from one in PySCF."""
        source = self.orbitals._source
        return None if source is None else source.mol

    @property
    def mo_coeff(self) -> np.ndarray | None:
        """The orbitals as columns over the AOs of `mol`, without the frozen core."""
        source = self.orbitals._source
        return None if source is None else source.active @ self.orbitals.rotation

    @property
    def factors(self) -> np.ndarray | None:
        """The three-index factors, as (naux, norb, norb), if they are held in place of `eri`."""
        return None if self._factors is None else self._factors.transpose(2, 0, 1)

    @property
    def _repulsion(self) -> np.ndarray:
        """The two-electron integrals in the form in which they are held."""
        return self.eri if self._factors is None else self._factors

    @property
    def groupname(self) -> str | None:
        """The point group, if it is known by name."""
        return None if self._point_group is None else self._point_group.name

    def rotated(self, u: ArrayLike) -> Hamiltonian:
        r"""Write the same Hamiltonian in other orbitals.

        $$
        \phi'_q = \sum_p \phi_p u_{pq}
        $$

        Parameters
        ----------
        u : array_like, shape (norb, norb)
            Orthogonal. Its columns are the new orbitals in the present ones.

        Returns
        -------
        Hamiltonian
            It has an `orbsym` only if each new orbital lies within one irrep. It has `factors`
            if this one has, and from 100 orbitals on if some give the integrals to 1e-9.

        Raises
        ------
        InputError
            If `u` is not a real, orthogonal matrix of that shape.
        MemoryBudgetError
            If the new integrals would not fit.

        Examples
        --------
        The bonding and antibonding orbitals of two sites have the energies −t and t:

        >>> import numpy as np
        >>> import tn_cluster as tnc
        >>> sites = tnc.hubbard([(0, 1)], t=1.0, u=4.0, nelec=2)
        >>> ham = sites.rotated(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
        >>> ham.h1.diagonal().round(6).tolist()
        [-1.0, 1.0]
        """
        u = checks.orthogonal(u, self.norb)
        factors = with_factors_if_large(self)._factors
        if factors is None:
            repulsion = {"eri": _rotated_eri(self.eri, u)}
        else:
            factorised.require_memory(self.norb, factors.shape[2], 1, "Rotating a Hamiltonian")
            repulsion = {"_factors": factorised.transformed(factors, u, u)}
        h1 = u.T @ self.h1 @ u
        dipole = None
        if self.dipole is not None:
            dipole = Dipole(u.T @ self.dipole.matrices @ u, self.dipole.constant)
        return replaced(
            self,
            h1=0.5 * (h1 + h1.T),
            **repulsion,
            orbsym=None if self.orbsym is None else symmetry.rotated_labels(self.orbsym, u),
            orbitals=self.orbitals._rotated(u),
            dipole=dipole,
            _nonzero=None,
            _point_group=None if self._point_group is None else self._point_group.rotated(u),
        )

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for this one.

        def __getattr__(self, name: str) -> np.ndarray:
            """Multiply out the factors, when `eri` is first read."""
            if name != "eri" or vars(self).get("_factors") is None:
                raise AttributeError(f"'Hamiltonian' object has no attribute {name!r}")
            memory.require(
                8.0 * self.norb**4 + self._factors.nbytes,
                f"Writing out all the two-electron integrals of {self.norb} orbitals",
                "Use a method that works on the factors, or choose a smaller active space.",
            )
            eri = factorised.expanded(self._factors)
            eri.setflags(write=False)
            return vars(self).setdefault("eri", eri)

    def __getstate__(self) -> dict[str, Any]:
        # Files and pickles leave out what the factors give.
        return vars(self) | ({} if self._factors is None else {"eri": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Also reached by pickle and deepcopy, whose arrays arrive writeable.
        if "_point_group" not in state:  # Format 1 has only the labels.
            orbsym = state["orbsym"]
            group = None if orbsym is None else PointGroup.of(None, orbsym)
            state = state | {"_point_group": group, "wfnsym": None}
        # Formats 1 and 2 lack the state's irrep, and those up to 4 the factors.
        state = {"_state_irrep": None, "_factors": None, "eri": None} | state
        vars(self).update({field.name: state[field.name] for field in fields(self)})
        if state["eri"] is None:
            del vars(self)["eri"]
        for array in (state["h1"], state["eri"], state["_factors"]):
            if array is not None:
                array.setflags(write=False)

    def __repr__(self) -> str:
        return f"Hamiltonian(norb={self.norb}, nelec={self.nelec}, ecore={self.ecore:.10g})"


def replaced(ham: Hamiltonian, **changes: object) -> Hamiltonian:
    """A copy of `ham` with some fields changed. The new values are not checked."""
    new = object.__new__(Hamiltonian)
    if changes.get("nelec", ham.nelec) != ham.nelec:  # The old state has other electrons.
        changes = {"_state_irrep": None} | changes
    if "eri" in changes or "_factors" in changes:  # Either takes the place of both.
        changes = {"eri": None, "_factors": None} | changes
    new.__setstate__(vars(ham) | changes)
    return new


def eri_among(ham: Hamiltonian, orbitals: Sequence[int]) -> np.ndarray:
    """Give the two-electron integrals among some orbitals."""
    if ham._factors is not None:
        return factorised.among(ham._factors, np.asarray(orbitals, int))
    return ham.eri[np.ix_(orbitals, orbitals, orbitals, orbitals)]


def with_factors_if_large(ham: Hamiltonian) -> Hamiltonian:
    """The same Hamiltonian, held as factors if it has many orbitals and exact factors exist."""
    if ham._factors is not None or ham.norb < _MANY_ORBITALS:
        return ham
    checks.require_memory(ham.norb, "Factorising a Hamiltonian", copies=0.4)
    factors = factorised.of_integrals(ham.eri)
    return ham if factors is None else replaced(ham, _factors=factors, _nonzero=None)


def _rotated_eri(eri: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Rotate four-index integrals, with no work array of their size."""
    norb = len(u)
    checks.require_memory(norb, "Rotating a Hamiltonian", copies=1.1)
    rotated = (u.T @ eri.reshape(norb, -1)).reshape(eri.shape)
    for slab in rotated:
        work = slab
        for _ in range(3):  # Each product rotates the first index and moves it to the end.
            work = work.reshape(norb, -1).T @ u
        slab[:] = work.reshape(slab.shape)
    return rotated


def with_point_group(ham: Hamiltonian, group: PointGroup | None) -> Hamiltonian:
    """A copy of `ham` with this point group. Its orbitals must be symmetry orbitals of it."""
    orbsym = None if group is None else group.labels
    return replaced(ham, orbsym=orbsym, _point_group=group, _state_irrep=None)


def checked_hamiltonian(ham: object, caller: str) -> Hamiltonian:
    """`ham`, if it is a Hamiltonian. `caller` is the function that the error names."""
    if not isinstance(ham, Hamiltonian):
        raise InputError(
            f"{caller} needs a Hamiltonian, not a {type(ham).__name__}. Make one with "
            "Hamiltonian(h1, eri, nelec=...), Hamiltonian.from_pyscf or Hamiltonian.from_fcidump."
        )
    return ham


def checksum(ham: Hamiltonian) -> tuple[object, ...]:
    """A key that is equal for Hamiltonians with the same electrons and, to rounding, integrals.

    It holds the integrals contracted with two fixed random vectors.
    """
    left, right = np.random.default_rng(0).normal(size=(2, ham.norb))
    if ham._factors is None:
        repulsion = ham.eri @ left @ right @ left @ right
    else:
        repulsion = np.square(right @ (left @ ham._factors)).sum()
    sums = (ham.ecore, left @ ham.h1 @ right, repulsion)
    rounded = [round(float(value), _CHECKSUM_DECIMALS) for value in sums]
    return ham.norb, ham.nelec, *rounded
