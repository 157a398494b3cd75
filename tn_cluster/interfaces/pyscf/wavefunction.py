"""What `mc.ci` holds: a network that turns into an FCI vector when PySCF treats it as one."""

from dataclasses import dataclass
from functools import cached_property
from math import comb, prod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from pyscf.fci import direct_spin1

import tn_cluster as tnc
from tn_cluster.hamiltonian.blocks import transformed
from tn_cluster.interfaces.pyscf.solver_caller import ActiveOrbitals
from tn_cluster.mps.result import DMRGResult
from tn_cluster.network.measure.densities import Densities, Wanted, densities, transition_densities
from tn_cluster.network.rotation.fci import rotated_fci
from tn_cluster.network.states.forms import PlainState
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.labels import Irrep
from tn_cluster.tps.cmf.cmf import CMFResult
from tn_cluster.tps.tpsci.result import TPSCIResult

SolverResult = TPSCIResult | CMFResult | DMRGResult
"""What the method behind an `FCISolver` returns."""

SAME_MATRIX = 1e-10
"""An orbital rotation that is this close to the identity, or to orthogonal, is taken to be so."""

_BYTES_PER_DETERMINANT = 48
"""Six copies of the FCI vector, which covers building it and rotating it."""

_ADVICE_PAST_FCI = (
    "newton(), the gradient or coupling of single states in an average, PySCF's NEVPT and CASPT2, "
    "mcscf.spin_square and chk_ci all need it. Use mc.kernel(), state_specific_, tnc.mrpt, "
    "mc.fcisolver.spin_square and tnc.save instead, or a smaller active space."
)

_ARRAY_ATTRIBUTES = (
    "T all any argmax argmin astype conj conjugate copy ctypes dot flags flat flatten imag item "
    "max min nonzero ravel real reshape round sum swapaxes tolist transpose view"
)
"""The attributes of an array that a Wavefunction takes from its FCI vector. None changes it."""


@dataclass(frozen=True, eq=False, repr=False)
class Wavefunction(NDArrayOperatorsMixin):
    """One root, as `mc.ci` holds it. `numpy.asarray` gives its FCI vector in the active orbitals.

    It can be indexed, reshaped and used in arithmetic as that vector can. The vector is built on
    first use, and `MemoryBudgetError` is raised if it would not fit.

    Attributes
    ----------
    result : TPSCIResult, CMFResult or DMRGResult
        The solver's result, with `.state` and `.states`.
    root : int
        Which of the result's states this is, counted from 0.
    rotation : ndarray, shape (norb, norb)
        The state's orbitals, as columns over the active orbitals.
    norb : int
        The number of active orbitals.
    nelec : (int, int)
        (nα, nβ).
    shape : (int, int)
        That of the FCI vector: the numbers of α and β strings.
    size : int
        The number of determinants.
    """

    result: SolverResult
    root: int
    rotation: np.ndarray
    _reference: CMFResult | None  # The mean field that the next solve starts from.
    _wfnsym: Irrep | None = None  # The irrep that it was held to.
    _over_aos: ActiveOrbitals | None = None  # Its orbitals, if a CAS object asked for it.

    ndim = 2
    dtype = np.dtype(float)
    # The mixin would compare element by element, which builds the FCI vector.
    __eq__ = object.__eq__
    __ne__ = object.__ne__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"Wavefunction({self.result!r}, root={self.root})"

    @property
    def norb(self) -> int:
        return len(self.rotation)

    @property
    def nelec(self) -> tuple[int, int]:
        return self.result.hamiltonian.nelec

    @property
    def shape(self) -> tuple[int, int]:
        n_alpha, n_beta = self.nelec
        return comb(self.norb, n_alpha), comb(self.norb, n_beta)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._vector, dtype)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **kwargs: Any
    ) -> object:
        if any(isinstance(out, Wavefunction) for out in kwargs.get("out", ())):
            del kwargs["out"]  # `ci *= 2` binds the name to a new array.
        arrays = [ci._vector if isinstance(ci, Wavefunction) else ci for ci in inputs]
        return getattr(ufunc, method)(*arrays, **kwargs)

    def __getitem__(self, index: int | slice | tuple | np.ndarray) -> np.ndarray:
        return self._vector[index].copy()

    def __getattr__(self, name: str) -> Any:
        if name in _ARRAY_ATTRIBUTES.split():
            return getattr(np.asarray(self), name)
        raise AttributeError(
            f"A Wavefunction has no {name}. numpy.asarray(ci) is its FCI vector, and ci.result "
            "the solver's result."
        )

    @property
    def _is_rotated(self) -> bool:
        """Whether the state's orbitals differ from the active ones."""
        return not np.allclose(self.rotation, np.eye(self.norb), rtol=0, atol=SAME_MATRIX)

    @cached_property
    def _state(self) -> PlainState:
        """The root as a TPS vector or a block MPS, over the state's orbitals."""
        if self.root == 0 or isinstance(self.result, CMFResult):
            return PlainState(self.result._form, self.result._orbitals)
        return PlainState(self.result._root(self.root), self.result._orbitals)

    @cached_property
    def _vector(self) -> np.ndarray:
        """The FCI vector over the active orbitals. It is shared, so hand out only copies."""
        memory.require(
            _BYTES_PER_DETERMINANT * self.size,
            f"The FCI vector of {self.size:,} determinants",
            _ADVICE_PAST_FCI,
        )
        return rotated_fci(tnc.to_fci(self._state), self.nelec, self.rotation.T)

    @cached_property
    def _residual(self) -> float:
        """|(H − E) Ψ| over all determinants."""
        ham = self.result.hamiltonian
        vector = rotated_fci(self._vector, self.nelec, self.rotation)
        absorbed = direct_spin1.absorb_h1e(ham.h1, ham.eri, ham.norb, ham.nelec, 0.5)
        sigma = direct_spin1.contract_2e(absorbed, vector, ham.norb, ham.nelec)
        energy = np.vdot(vector, sigma)
        return float(np.linalg.norm(sigma - energy * vector))

    @cached_property
    def _orbital_gradient(self) -> float:
        """The largest derivative of the energy by a rotation of two of the state's orbitals.

        That is 2 |F_pq − F_qp|, for the generalised Fock matrix F.
        """
        ham = self.result.hamiltonian
        rotation = self.rotation
        rdm1 = rotation.T @ self._rdm12.one @ rotation
        rdm2 = transformed(self._rdm12.two, rotation, rotation, rotation, rotation)
        generalised_fock = ham.h1 @ rdm1 + np.tensordot(ham.eri, rdm2, ((1, 2, 3), (1, 2, 3)))
        return 2 * float(np.abs(generalised_fock - generalised_fock.T).max())

    @cached_property
    def _spin_square(self) -> float:
        return tnc.spin_square(self._state)

    @cached_property
    def _rdm1(self) -> np.ndarray:
        return self._densities("one").one

    @cached_property
    def _rdm12(self) -> Densities:
        return self._densities("two")

    def _densities(
        self, wanted: Wanted, bra: "Wavefunction | None" = None, *, by_spin: bool = False
    ) -> Densities:
        """The density matrices over the active orbitals, or the transition densities to `bra`.

        A `bra` must have this state's `rotation`.
        """
        ket = self._state.form
        with threaded():
            if bra is None:
                measured = densities(ket, wanted, by_spin=by_spin)
            else:
                measured = transition_densities(bra._state.form, ket, wanted, by_spin=by_spin)
        one = self.rotation @ measured.one @ self.rotation.T
        two = measured.two
        if wanted != "one":
            for _ in range(4):  # Each pass rotates the first orbital axis, and puts it last.
                two = np.tensordot(two, self.rotation, (-4, 1))
        return Densities(one, two)


CIVector = Wavefunction | np.ndarray
"""PySCF's programs mix our states with plain FCI vectors."""
