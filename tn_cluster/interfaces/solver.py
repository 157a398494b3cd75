"""Our solvers inside PySCF's CASCI and CASSCF."""

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib, symm

import tn_cluster as tnc
from tn_cluster.clusters.sectors import in_rotated_orbitals
from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.hamiltonian.pyscf_objects import fixed_spin, symmetrised
from tn_cluster.mps.orbital import checked_irrep
from tn_cluster.network.forms import Read
from tn_cluster.orbitals.localise import transformed
from tn_cluster.runtime.checks import choice
from tn_cluster.runtime.errors import InputError
from tn_cluster.tps.cmf import CMFResult

METHODS = ("tpsci", "cmf", "dmrg")
_FOR_CMF = ("clusters", "occupations", "optimize_orbitals", "spin_averaged")


@dataclass(frozen=True, eq=False, repr=False)
class Wavefunction:
    """One root, as `mc.ci` holds it. `numpy.asarray` gives its FCI vector in the active orbitals.

    Attributes
    ----------
    result
        The solver's result, with `.state` and `.states`.
    root : int
    rotation : ndarray
        The state's orbitals, as columns over the active orbitals.
    """

    result: Any
    root: int
    rotation: np.ndarray
    _reference: CMFResult | None

    def __repr__(self) -> str:
        return f"Wavefunction({self.result!r}, root={self.root})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        nelec = self.result.hamiltonian.nelec
        return in_rotated_orbitals(tnc.to_fci(self._state), nelec, self.rotation.T)

    @property
    def ctypes(self) -> Any:
        """What PySCF's compiled FCI code, as in NEVPT2, asks a vector for."""
        raise InputError(
            "This needs a dense FCI vector. For a small active space, set mc.ci = "
            "numpy.asarray(mc.ci) and mc.fcisolver = pyscf.fci.solver(mol)."
        )

    @property
    def _state(self) -> Read:
        form = self.result._root(self.root) if self.root else self.result._form
        return Read(form, self.result._orbitals)

    @cached_property
    def _one(self) -> np.ndarray:
        return self.rotation @ tnc.rdm1(self._state) @ self.rotation.T

    @cached_property
    def _two(self) -> np.ndarray:
        return transformed(tnc.rdm2(self._state), *[self.rotation.T] * 4)


class FCISolver(lib.StreamObject):
    """A solver for `mc.fcisolver`, with TPSCI, cMF or DMRG behind it.

    It works with state averaging, `fix_spin_`, `natorb`, X2C and solvent models. For TPSCI it
    returns the variational energy, which its density matrices belong to; the second-order
    correction is in `.result`.

    Parameters
    ----------
    method : {"tpsci", "cmf", "dmrg"}
    **options
        For that method. TPSCI also takes `cmf`'s `clusters`, `occupations`, `optimize_orbitals`
        and `spin_averaged`. Clusters count the active orbitals as they are at the first call, and
        follow them from there. By default they are found automatically.

    Attributes
    ----------
    nroots : int
    spin : int or None
        2S of the wanted states. As in PySCF, it also sets nα − nβ when CAS gives one number.
    wfnsym : int, str or None
        DMRG takes any irrep. The others give only the lowest state of the mean field's irrep.
    mol : pyscf.gto.Mole, optional
        Needed to read an irrep's name.
    result
        The last result.
    """

    _keys = frozenset(
        ["method", "options", "nroots", "spin", "wfnsym", "orbsym", "converged", "result", "mol"]
    )

    def __init__(self, method: str = "tpsci", **options: Any) -> None:
        self.method = choice("method", method, METHODS)
        self.nroots, self.spin = options.pop("nroots", 1), options.pop("spin", None)
        self.wfnsym, self.orbsym, self.mol = (
            options.pop("wfnsym", None),
            None,
            options.pop("mol", None),
        )
        known = list(inspect.signature(getattr(tnc, self.method)).parameters)[1:]
        known += _FOR_CMF if self.method == "tpsci" else ()
        if unknown := sorted(options.keys() - (set(known) - {"guess"})):
            raise InputError(f"{self.method} has no option {', '.join(unknown)}.")
        self.options, self.converged = options, False
        self.result: Any = None
        self._roots: list[Wavefunction] = []

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        lib.logger.new_logger(self, verbose).info(
            "tn_cluster solver: %s %s", self.method, self.options
        )
        return self

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0.0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """The energy and a `Wavefunction`, or for several roots an array and a list."""
        if np.ndim(h1) != 2:
            raise InputError(
                "The integrals are unrestricted, but α and β must share their orbitals."
            )
        nroots, wfnsym = kwargs.get("nroots") or self.nroots, kwargs.get("wfnsym", self.wfnsym)
        if np.ndim(nelec) == 0:
            unpaired = nelec % 2 if self.spin is None else self.spin
            nelec = (nelec + unpaired) // 2, (nelec - unpaired) // 2
        ham = Hamiltonian((h1 + h1.T) / 2, symmetrised(eri, norb), ecore, nelec=nelec)
        if isinstance(ci0, bool | np.bool_):  # CASSCF's way to say: go on from your last state.
            ci0 = self._roots
        earlier = ci0[0] if isinstance(ci0, list | tuple) and len(ci0) else ci0
        earlier = (
            earlier if isinstance(earlier, Wavefunction) and len(earlier.rotation) == norb else None
        )
        if wfnsym is not None:
            ham, wfnsym = self._with_symmetry(ham, wfnsym)
        solve = self._dmrg if self.method == "dmrg" else self._tps
        result, reference = solve(ham, earlier, nroots, self._twice_spin(ham), wfnsym)
        self.result, self.converged = result, result.converged
        energies = getattr(result, "e_vars", getattr(result, "energies", [result.energy]))
        roots = [
            Wavefunction(result, root, result._orbitals.rotation, reference)
            for root in range(nroots)
        ]
        self._roots = roots
        return (np.float64(energies[0]), roots[0]) if nroots == 1 else (np.array(energies), roots)

    def _with_symmetry(self, ham: Hamiltonian, wfnsym: int | str) -> tuple[Hamiltonian, int]:
        if self.orbsym is None or (isinstance(wfnsym, str) and self.mol is None):
            raise InputError(
                "wfnsym needs a molecule with symmetry, and for a name FCISolver(mol=mol)."
            )
        number = (
            symm.irrep_name2id(self.mol.groupname, wfnsym) if isinstance(wfnsym, str) else wfnsym
        )
        labelled = Hamiltonian(ham.h1, ham.eri, ham.ecore, nelec=ham.nelec, orbsym=self.orbsym)
        return labelled, int(number) % 10

    def _twice_spin(self, ham: Hamiltonian) -> int | None:
        fixed = fixed_spin(self, ham.nelec)
        return self.spin if fixed is None else fixed

    def _tps(
        self,
        ham: Hamiltonian,
        earlier: Wavefunction | None,
        nroots: int,
        spin: int | None,
        wfnsym: Any,
    ) -> tuple[Any, Any]:
        if wfnsym is not None:
            filling = np.einsum("spp->sp", hartree_fock.mean_field_densities(ham))
            if nroots > 1 or wfnsym != checked_irrep(ham, None, filling, spin):
                raise InputError(
                    f'{self.method} cannot be held to an irrep; use method="dmrg", or no symmetry.'
                )
        options = dict(self.options)
        mean_field = (
            options
            if self.method == "cmf"
            else {k: options.pop(k) for k in _FOR_CMF if k in options}
        )
        if earlier is not None and earlier._reference is not None:
            mean_field = {k: v for k, v in mean_field.items() if k not in _FOR_CMF[:2]}
            mean_field["guess"] = replace(earlier._reference, rotation=earlier.rotation)
        ref = tnc.cmf(ham, **mean_field)
        if self.method == "tpsci":
            return tnc.tpsci(ref, nroots=nroots, spin=spin, **options), ref
        if nroots > 1 or (
            spin is not None and abs(tnc.spin_square(ref) - spin * (spin + 2) / 4) > 0.1
        ):
            raise InputError(
                'cMF gives one state, whose spin follows from its occupations; use "tpsci".'
            )
        return ref, ref

    def _dmrg(
        self,
        ham: Hamiltonian,
        earlier: Wavefunction | None,
        nroots: int,
        spin: int | None,
        wfnsym: Any,
    ) -> tuple[Any, Any]:
        options = dict(self.options)
        if "clusters" in options or "basis" in options:
            return tnc.dmrg(ham, nroots=nroots, spin=spin, wfnsym=wfnsym, **options), None
        if earlier is not None and "order" not in options:
            options["order"] = sum(earlier.result.clusters, ())
        # As in PySCF's own solver, roots may have any spin unless one is asked for.
        return tnc.dmrg(
            ham, nroots=nroots, spin="any" if spin is None else spin, wfnsym=wfnsym, **options
        ), None

    def approx_kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0.0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Between two full solves, CASSCF keeps the state as it is."""
        if isinstance(ci0, bool | np.bool_):
            ci0 = self._roots if len(self._roots) > 1 else self._roots[0]
        roots = ci0 if isinstance(ci0, list | tuple) else [ci0]
        eri = _full(eri, norb)
        energies = [
            ecore + np.vdot(h1, root._one) + 0.5 * np.vdot(eri, root._two) for root in roots
        ]
        return (np.array(energies), ci0) if roots is ci0 else (energies[0], ci0)

    def make_rdm1(self, ci: Wavefunction, norb: int, nelec: Any, **_: Any) -> np.ndarray:
        return ci._one.copy()

    def make_rdm1s(
        self, ci: Wavefunction, norb: int, nelec: Any, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        alpha, beta = ci.rotation @ tnc.rdm1(ci._state, spin_resolved=True) @ ci.rotation.T
        return alpha, beta

    def make_rdm12(
        self, ci: Wavefunction, norb: int, nelec: Any, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        return ci._one.copy(), ci._two.copy()

    def spin_square(self, ci: Wavefunction, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """⟨S²⟩ and 2S + 1."""
        square = tnc.spin_square(ci._state)
        return square, (4 * square + 1) ** 0.5

    def transform_ci_for_orbital_rotation(
        self, ci: Wavefunction, norb: int, nelec: Any, u: np.ndarray
    ) -> Wavefunction:
        """The same state over new active orbitals. Its own orbitals, and so its clusters, stay."""
        return replace(ci, rotation=u.T @ ci.rotation)


def _full(eri: Any, norb: int) -> np.ndarray:
    from pyscf import ao2mo

    return ao2mo.restore(1, eri, norb)
