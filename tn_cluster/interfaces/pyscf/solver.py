"""Our solvers inside PySCF's CASCI and CASSCF."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from pyscf import lib

import tn_cluster as tnc
from tn_cluster.hamiltonian import Hamiltonian, checks
from tn_cluster.hamiltonian.pyscf import cas_state
from tn_cluster.hamiltonian.pyscf.active_space import solver_electrons, symmetrised
from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.hamiltonian.target import Target
from tn_cluster.interfaces.pyscf import solver_restart, solver_symmetry, targeting
from tn_cluster.interfaces.pyscf.solver_caller import Caller, calling_cas
from tn_cluster.interfaces.pyscf.solver_densities import DensityMethods
from tn_cluster.interfaces.pyscf.solver_symmetry import OrbitalIrreps, SymmetryRequest
from tn_cluster.interfaces.pyscf.solver_vectors import ElectronCount
from tn_cluster.interfaces.pyscf.wavefunction import CIVector, SolverResult, Wavefunction
from tn_cluster.runtime.checks import choice
from tn_cluster.runtime.errors import InputError
from tn_cluster.tps.cmf.cmf import CMFResult
from tn_cluster.tps.tpsci.result import TPSCIResult

StartingStates = CIVector | Sequence[CIVector | bool] | bool | None
"""PySCF's `ci0`. A bool is CASSCF's way to say: go on from your last states."""

_METHODS: dict[str, Callable[..., SolverResult]] = {
    "tpsci": targeting.targeted_tpsci,
    "cmf": targeting.targeted_cmf,
    "dmrg": targeting.targeted_dmrg,
}

_DAVIDSON_SETTINGS = {
    "conv_tol": 1e-10,
    "conv_tol_residual": None,
    "davidson_only": False,
    "level_shift": 1e-3,
    "lindep": 1e-14,
    "max_cycle": 100,
    "max_space": 12,
    "pspace_size": 400,
}
"""PySCF's defaults. Its programs read and set these, though our methods have their own options."""

_ADVICE_ON_MISSING = {
    "guess_wfnsym": "After a run, the irrep is mc.fcisolver.result.wfnsym.",
    "nevpt_intermediate": "PySCF's NEVPT then uses the FCI vector; past that size, use tnc.mrpt.",
    "_make_dm123": "Use make_rdm123.",
    "make_rdm4": "Use make_rdm1234.",
    "transformer": "It has no basis of CSFs; hold the spin with mc.fix_spin_.",
    "get_init_guess": "Each method makes its own start; pass an earlier mc.ci as ci0 to go on.",
    "make_precond": "That belongs to PySCF's Davidson; use pyscf.fci.solver(mol).",
    "eci": "Use e_tot.",
    "max_memory": "TN_CLUSTER_MEMORY_GB sets the memory budget.",
    "threads": "OMP_NUM_THREADS sets the number of threads.",
    "eig": "That belongs to PySCF's Davidson; use pyscf.fci.solver(mol).",
}
"""What PySCF looks for on some solvers and does without on others, each with the way round."""


class _Roots(NamedTuple):
    energies: Sequence[float] | np.ndarray
    states: list[Wavefunction]


class FCISolver(DensityMethods, lib.StreamObject):
    r"""A solver for PySCF's `mc.fcisolver`, with TPSCI, cMF or DMRG behind it.

    It solves for the states that PySCF's own solver would: those of `wfnsym`, `fix_spin_`,
    `state_specific_`, `state_average_` and `state_average_mix`. It has that solver's density
    matrices and operators too, for gradients, `newton()` and NEVPT2.

    The energy is the one that its density matrices γ and Γ give:

    $$
    E = E_\mathrm{core} + \sum_{pq} h_{pq} \gamma_{pq}
        + \frac{1}{2} \sum_{pqrs} (pq|rs) \Gamma_{pqrs}
    $$

    For TPSCI that is the variational energy; the second-order correction is in `.result`.

    Parameters
    ----------
    method : {"tpsci", "cmf", "dmrg"}
        The function that solves the active space.
    nroots, spin, wfnsym, mol : optional
        The first values of those attributes.
    **options
        Keywords of the method. TPSCI also takes `cmf`'s `clusters`, `occupations`,
        `optimize_orbitals` and `spin_averaged`. Clusters count the active orbitals as they are at
        the first call, and follow them from there. By default they are found automatically.
        DMRG runs on MPI ranks with `launcher` and `scratch`.

    Attributes
    ----------
    method : str
        As given.
    options : dict
        The keywords for the method.
    nroots : int
        The number of states.
    spin : int or None
        2S of the wanted states. As in PySCF, it also sets nα − nβ.
    wfnsym : int, str or None
        The irrep, by PySCF's name or number, or "any". If the molecule has symmetry, the default
        is PySCF's guess: the irrep of the SCF determinant.
    orbsym : list of int or None
        The irrep of each active orbital. A CAS object sets it.
    mol : pyscf.gto.Mole or None
        Names the point group, if `kernel` is not called by a CAS object.
    result : TPSCIResult, CMFResult, DMRGResult or None
        The method's last result.
    converged : bool
        Whether that result converged.
    e_tot : float, ndarray or None
        The energy, or energies, that `kernel` last returned.
    ci : Wavefunction, list of Wavefunction or None
        The state, or states, that it returned. `numpy.asarray` gives the FCI vector of one.

    Raises
    ------
    InputError
        If the method is unknown, or lacks one of the options.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mf = gto.M(atom="H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", verbose=0).RHF().run()
    >>> mc = mf.CASCI(4, 4)
    >>> mc.fcisolver = tnc.FCISolver("tpsci", eps=1e-12, clusters=[[0, 3], [1, 2]])
    >>> print(f"{mc.run().e_tot:.6f}")
    -2.166387
    >>> print(f"{mf.CASCI(4, 4).run().e_tot:.6f}")  # PySCF's own solver
    -2.166387
    """

    # PySCF warns of any attribute that is not listed here.
    _keys = frozenset(
        ["method", "options", "nroots", "spin", "wfnsym", "orbsym", "converged", "result", "mol"]
    ).union(["e_tot", "ci", "norb", "nelec"], _DAVIDSON_SETTINGS)

    def __init__(
        self,
        method: str = "tpsci",
        *,
        nroots: int = 1,
        spin: int | None = None,
        wfnsym: int | str | None = None,
        mol: "Molecule | None" = None,
        **options: object,
    ) -> None:
        self.method: str = choice("method", method, tuple(_METHODS))
        self.nroots = nroots
        self.spin = spin
        self.wfnsym = wfnsym
        self.mol = mol
        self.orbsym: OrbitalIrreps | None = None
        unknown = sorted(options.keys() - _option_names(self.method))
        if unknown:
            raise InputError(f"{self.method} has no option {', '.join(unknown)}.")
        self.options: dict[str, object] = options
        self.converged = False
        self.result: SolverResult | None = None
        self.e_tot: float | np.ndarray | None = None
        self.ci: Wavefunction | list[Wavefunction] | None = None
        self.norb: int | None = None
        self.nelec: tuple[int, int] | None = None
        self._roots: list[Wavefunction] = []

    if not TYPE_CHECKING:  # So that a type checker still finds misspelt names.

        def __getattr__(self, name: str) -> object:
            if name in _DAVIDSON_SETTINGS:
                return _DAVIDSON_SETTINGS[name]
            advice = _ADVICE_ON_MISSING.get(name, "")
            # PySCF probes with hasattr and getattr, so this has to be an AttributeError.
            raise AttributeError(f"tnc.FCISolver has no {name}. {advice}".strip())

    @property
    def nstates(self) -> int:
        """PySCF's other name for `nroots`."""
        return self.nroots

    @nstates.setter
    def nstates(self, count: int) -> None:
        self.nroots = count

    def dump_flags(self, verbose: "int | lib.logger.Logger | None" = None) -> Self:
        """Log the method and its options, and warn of PySCF's settings that have no effect here."""
        caller = calling_cas()
        log = lib.logger.new_logger(self if caller is None else caller.cas, verbose)
        log.info("tn_cluster solver: %s %s", self.method, self.options)
        user_settings = _DAVIDSON_SETTINGS.keys() - {"davidson_only"}  # PySCF sets that one itself.
        unused = vars(self).keys() & user_settings
        if unused:
            log.warn(
                "fcisolver.%s: no effect on %s, whose accuracy is set by fcisolver.options.",
                ", ".join(sorted(unused)),
                self.method,
            )
        return self

    def kernel(
        self,
        h1: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: ElectronCount,
        ci0: StartingStates = None,
        ecore: float = 0.0,
        *,
        nroots: int | None = None,
        orbsym: OrbitalIrreps | None = None,
        wfnsym: int | str | None = None,
        **kwargs: object,
    ) -> tuple[float | np.ndarray, Wavefunction | list[Wavefunction]]:
        """Solve an active space for the lowest states of the wanted spin and irrep.

        Parameters
        ----------
        h1 : ndarray, shape (norb, norb)
            The one-electron integrals.
        eri : ndarray
            The two-electron integrals (pq|rs), in full or in one of PySCF's packed forms.
        norb : int
            The number of orbitals.
        nelec : int or (int, int)
            The number of electrons, or (nα, nβ).
        ci0 : Wavefunction, ndarray or list of them, optional
            An earlier state. Its irrep, its clusters and its order of orbitals are kept.
        ecore : float
            A constant that is added to the energy.
        nroots, orbsym, wfnsym : optional
            For this call, they take the place of those attributes.
        **kwargs
            The other keywords that PySCF passes. They have no effect.

        Returns
        -------
        energy : float or ndarray
            The total energy; for several roots, an array.
        ci : Wavefunction or list of Wavefunction
            The state; for several roots, a list.

        Raises
        ------
        InputError
            If the integrals are unrestricted, are not Hermitian or break `orbsym`, if there is no
            such state, or if the method cannot be held to it.
        """
        # 1. The Hamiltonian, with its point group.
        ham = _hamiltonian(h1, eri, norb, solver_electrons(self, nelec), ecore)
        caller = calling_cas()
        symmetry = self._symmetry_request(orbsym, wfnsym, caller)
        ham = solver_symmetry.with_point_group(ham, symmetry)

        # 2. The target states.
        start = next(iter(self._starting_states(ci0)), None)
        wfnsym = solver_symmetry.wanted_irrep(ham, symmetry, start)
        nroots = nroots or self.nroots
        target = Target.of(ham, cas_state.asked_spin(self, ham.nelec), wfnsym, nroots)

        # 3. The method, in the clusters of an earlier state if there is one.
        earlier = solver_restart.state_to_continue(start, self._roots, ham, caller)
        if earlier is None:
            solver_symmetry.warn_if_pyscf_can_slip(target)
        options = solver_restart.continued_options(self.method, self.options, earlier)
        result = _METHODS[self.method](ham, target, **options)

        # 4. The answer, in PySCF's form.
        roots = _roots_of(result, target, caller)
        self.result = result
        self.converged = result.converged
        self.norb = norb
        self.nelec = ham.nelec
        self.e_tot = np.float64(roots.energies[0]) if nroots == 1 else np.array(roots.energies)
        self.ci = roots.states[0] if nroots == 1 else list(roots.states)
        self._roots = roots.states
        return self.e_tot, self.ci

    def approx_kernel(
        self,
        h1: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: ElectronCount,
        ci0: StartingStates = None,
        ecore: float = 0.0,
        *,
        nroots: int | None = None,
        orbsym: OrbitalIrreps | None = None,
        wfnsym: int | str | None = None,
        **kwargs: object,
    ) -> tuple[float | np.ndarray, CIVector | Sequence[CIVector]]:
        """Give the states `ci0` unchanged, with their energies under these integrals.

        CASSCF calls this between two full solves. The arguments are those of `kernel`, which is run
        if there is no state yet.
        """
        states = self._starting_states(ci0)
        if not states:
            return FCISolver.kernel(
                self, h1, eri, norb, nelec, ecore=ecore, nroots=nroots, orbsym=orbsym, wfnsym=wfnsym
            )
        energies = [ecore + self.energy(h1, eri, state, norb, nelec) for state in states]
        if len(states) == 1:
            return energies[0], states[0]
        return np.array(energies), states

    def _starting_states(self, ci0: StartingStates) -> Sequence[CIVector]:
        if ci0 is None:
            return []
        states: list = list(ci0) if isinstance(ci0, list | tuple) else [ci0]
        means_last_roots = any(isinstance(state, bool | np.bool_) for state in states)
        return self._roots if means_last_roots else states

    def _symmetry_request(
        self, orbsym: OrbitalIrreps | None, wfnsym: int | str | None, caller: Caller | None
    ) -> SymmetryRequest:
        """The keywords of `kernel` outrank the attributes, and our `mol` outranks the caller's."""
        mol = self.mol
        if caller is not None and not solver_symmetry.has_point_group(mol):
            mol = caller.cas.mol
        return SymmetryRequest(
            orbsym=self.orbsym if orbsym is None else orbsym,
            wfnsym=self.wfnsym if wfnsym is None else wfnsym,
            mol=mol,
        )


def _option_names(method: str) -> set[str]:
    """The method's keywords, but for the Hamiltonian and the guess, which the solver supplies."""
    _hamiltonian_name, *keywords = inspect.signature(getattr(tnc, method)).parameters
    if method == "tpsci":
        keywords += targeting.CMF_OPTIONS
    return set(keywords) - {"guess"}


def _hamiltonian(
    h1: np.ndarray, eri: np.ndarray, norb: int, nelec: tuple[int, int], ecore: float
) -> Hamiltonian:
    """PySCF's integrals as a Hamiltonian, with the noise in their symmetry averaged away."""
    if np.ndim(h1) != 2:
        raise InputError("The integrals are unrestricted, but α and β must share their orbitals.")
    _require_hermitian(h1, eri, norb)
    return Hamiltonian((h1 + h1.T) / 2, symmetrised(eri, norb), ecore, nelec=nelec)


def _require_hermitian(h1: np.ndarray, eri: np.ndarray, norb: int) -> None:
    """Refuse an asymmetry that is more than noise. A Hamiltonian's own checks name its cause."""
    if np.abs(h1 - h1.T).max() > solver_symmetry.NOISE:
        checks.one_electron(h1)
    if np.size(eri) == norb**4:  # The packed forms have no room for such an asymmetry.
        full = np.reshape(eri, (norb,) * 4)
        for swapped in (full.swapaxes(0, 1), full.swapaxes(2, 3)):
            if np.abs(full - swapped).max() > solver_symmetry.NOISE:
                checks.two_electron(full, norb)


def _roots_of(result: SolverResult, target: Target, caller: Caller | None) -> _Roots:
    """The variational energy and the state of each root."""
    energies: Sequence[float] | np.ndarray
    reference: CMFResult | None
    if isinstance(result, CMFResult):
        energies = [result.energy]
        reference = result
    elif isinstance(result, TPSCIResult):
        energies = result.e_vars
        reference = result.reference
    else:
        energies = result.energies
        reference = None
    rotation = result._orbitals.rotation
    over_aos = solver_restart.orbitals_over_aos(rotation, caller)
    states = [
        Wavefunction(result, root, rotation, reference, target.wfnsym, over_aos)
        for root in range(target.nroots)
    ]
    return _Roots(energies, states)
