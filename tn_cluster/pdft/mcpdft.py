"""The MC-PDFT energy of a state, of a result's roots, or of a spin ladder's rungs."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from tn_cluster.analysis.over_aos import molecular_source, read_wavefunction
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.ladder.heisenberg import fit_heisenberg
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.result import SpinLadder
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE, Rung
from tn_cluster.mps.result import DMRGResult
from tn_cluster.network.measure.densities import densities
from tn_cluster.network.states.forms import Form, StateLike
from tn_cluster.pdft.classical import EnergyIntegrals
from tn_cluster.pdft.on_top import OnTopFunctional
from tn_cluster.pdft.result import MCPDFTResult
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.results.result import Result

_ELECTRON_VARIANCE = 1e-6
"""A state with a larger variance has no definite number of electrons."""

_SPIN_IMPURITY = 1e-6
"""⟨S²⟩ of a pure spin is this close to S(S + 1)."""

_MISSED_SHARE = 0.05
"""Of a ladder's span. On an iron dimer, tPBE's gaps err by up to three times what ⟨H⟩ misses."""

_NEGLIGIBLE_GAP = 1e-7


class _Energies(NamedTuple):
    """What is found of one state."""

    total: float
    on_top: float
    wavefunction: float  # ⟨H⟩
    spin: int | None


def mcpdft(
    state: StateLike | SpinLadder,
    functional: str = "tPBE",
    *,
    grids_level: int = 3,
    progbar: bool = False,
) -> MCPDFTResult:
    r"""Add the correlation outside the active space, by pair-density functional theory (MC-PDFT).

    $$
    E = E_\mathrm{classical}[\rho] + \lambda \left( \langle H \rangle - E_\mathrm{classical}[\rho]
        \right) + E_\mathrm{ot}[\rho, \Pi]
    $$

    The classical energy is the nuclear, one-electron and Coulomb energy of the density ρ. E_ot is
    PySCF's functional of ρ and of the on-top pair density Π, and λ is zero unless it is a hybrid.
    See Li Manni et al., J. Chem. Theory Comput. 10, 3669 (2014).

    Only the one- and two-particle density matrices enter, so the active space may be past FCI.
    Those of TPSCI are the variational state's: its PT2 correction and extrapolation do not enter.

    Parameters
    ----------
    state : state, result or SpinLadder
        Of a Hamiltonian that came from a PySCF molecule. Every root of a result gets an energy, and
        so does every level of a ladder, to which J is then fitted again.
    functional : str
        PySCF's name of an on-top functional, such as "tPBE", "ftPBE", "tBLYP", "tPBE0" or "MC23".
    grids_level : int
        PySCF's level of the integration grid, from 0 to 9.
    progbar : bool
        Show progress.

    Returns
    -------
    MCPDFTResult

    Raises
    ------
    InputError
        If the state has no molecule or no wavefunction, or PySCF has no such functional.
    SolverError
        If PySCF is older than 2.10, and pyscf-forge is not installed.
    MemoryBudgetError
        If the two-particle density matrix would not fit.

    Warns
    -----
    UserWarning
        If ⟨H⟩ of a ladder's states misses its gaps by over 5% of its span, as with PT2.

    Examples
    --------
    Stretched H₂, with only its bond and antibond active:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mf = gto.M(atom="H 0 0 0; H 0 0 1.5", basis="6-31g", verbose=0).RHF().run()
    >>> result = tnc.mcpdft(tnc.tpsci(tnc.Hamiltonian.from_pyscf(mf.CASCI(2, 2))))
    >>> print(f"{result.e_wavefunction:.4f} {result.energy:.4f}")
    -1.0398 -1.0575
    """
    with Progress("MC-PDFT", progbar) as progress:
        if isinstance(state, SpinLadder):
            orbitals = state._orbitals
            forms = _levels_of(state)
        else:
            orbitals = read_wavefunction(state, "mcpdft").orbitals
            forms = _roots_of(state)
        ham = getattr(state, "hamiltonian", None)
        found = list(_evaluated(forms, orbitals, ham, functional, grids_level, progress))

    totals = np.array([each.total for each in found])
    result = MCPDFTResult(
        energy=found[0].total,
        converged=bool(state.converged) if isinstance(state, Result) else True,
        history=progress.history,
        functional=functional,
        grids_level=int(grids_level),
        levels=tuple(totals[:, None]),
        e_ots=np.array([each.on_top for each in found]),
        e_wavefunctions=np.array([each.wavefunction for each in found]),
        _known_labels=(
            state._state_labels if isinstance(state, Result) else (StateLabel(found[0].spin),)
        ),
    )
    if not result.converged:
        message = "The state did not converge, so neither has its MC-PDFT energy."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if isinstance(state, SpinLadder):
        _warn_of_rough_states(state, result.e_wavefunctions)
        return _as_ladder(result, state)
    return result


def _as_ladder(result: MCPDFTResult, ladder: SpinLadder) -> MCPDFTResult:
    """Group the levels by rung, and fit J to them with the ladder's own spin couplings."""
    starts = np.cumsum([0, *map(len, ladder.levels[:-1])])
    levels = np.split(result.energies, starts[1:])
    lowest = starts + [energies.argmin() for energies in levels]
    rungs = list(map(Rung, levels, ladder._projections, ladder._wavefunctions))
    fit = fit_heisenberg(Manifold.of(ladder.reference, ladder.spins), rungs)
    return replace(
        result,
        energy=float(result.energies.min()),
        levels=tuple(map(np.sort, levels)),
        e_ots=result.e_ots[lowest],
        e_wavefunctions=result.e_wavefunctions[lowest],
        _couplings=fit.couplings,
        _residual=fit.residual,
    )


def _warn_of_rough_states(ladder: SpinLadder, e_wavefunctions: np.ndarray) -> None:
    """Warn if much of the ladder's gaps is in corrections that its states do not hold."""
    energies = np.concatenate(ladder.levels)
    span = np.ptp(energies)
    missed = np.ptp(e_wavefunctions - energies)
    if missed > max(_MISSED_SHARE * span, _NEGLIGIBLE_GAP):
        fix = "Lower its tolerance" if ladder.method in ("tpsci", "dmrg") else 'Use method="tpsci"'
        warnings.warn(
            f"MC-PDFT's J is not to be trusted, since the ladder's states are rough: ⟨H⟩ misses "
            f"its gaps by up to {WAVENUMBERS_PER_HARTREE * missed:.1f} of "
            f"{WAVENUMBERS_PER_HARTREE * span:.1f} cm⁻¹. {fix}.",
            UserWarning,
            stacklevel=3,
        )


def _roots_of(state: StateLike) -> Iterator[Form]:
    """Yield a state, or each root of a result."""
    has_several = isinstance(state, Result) and state._count_roots() > 1
    for root in cast(DMRGResult, state).states if has_several else [state]:
        yield read_wavefunction(root, "mcpdft").form


def _levels_of(ladder: SpinLadder) -> Iterator[Form]:
    """Yield each level of each rung. The member with Sz = S has the fewest product states."""
    n_electrons = sum(ladder.hamiltonian.nelec)
    for spin, wavefunction in zip(ladder.spins, ladder._wavefunctions, strict=True):
        for root in range(len(wavefunction.energies)):
            if isinstance(wavefunction, DMRGResult):
                yield wavefunction._root(root)
                continue
            nelec = ((n_electrons + spin) // 2, (n_electrons - spin) // 2)
            with threaded():
                member = wavefunction.of_roots(np.array([root])).uncoupled(nelec)
            yield member.tps_vector(ladder.clusters, 0)


def _evaluated(
    forms: Iterator[Form],
    orbitals: Orbitals,
    ham: Hamiltonian | None,
    name: str,
    grids_level: int,
    progress: Progress,
) -> Iterator[_Energies]:
    """Yield the energies of states that are all in these orbitals."""
    source = molecular_source(orbitals, "mcpdft")
    functional = OnTopFunctional(source.new_mol(), name, grids_level)
    integrals = EnergyIntegrals(source, orbitals, ham)
    active = source.active @ orbitals.rotation
    for form in forms:
        # 1. The density matrices. Over real orbitals their imaginary parts add nothing.
        progress.announce("density matrices")
        with threaded():
            one, two = (np.ascontiguousarray(matrix.real) for matrix in densities(form, "two"))
        n_electrons = _definite_electrons(one, two)

        # 2. The classical energy, and a hybrid's share of the rest of ⟨H⟩.
        wavefunction, classical = integrals.energies(one, two)
        total = classical + functional.hybrid_share * (wavefunction - classical)

        # 3. The on-top energy.
        progress.announce("on-top energy")
        on_top = functional.energy(source.core, active, one, two)
        progress.record(name, total + on_top)
        yield _Energies(total + on_top, on_top, wavefunction, _spin(n_electrons, two))


def _definite_electrons(one: np.ndarray, two: np.ndarray) -> int:
    """Count the active electrons, and refuse a state that mixes several counts."""
    mean = np.trace(one)
    variance = np.einsum("ppqq", two) + mean - mean**2
    if variance > _ELECTRON_VARIANCE:
        raise InputError(
            f"The state has no definite number of electrons: its variance is {variance:.1e}. "
            "quimb's DMRG, its optimisers and some gates do not keep that number."
        )
    return round(mean)


def _spin(n_electrons: int, two: np.ndarray) -> int | None:
    """Find 2S from ⟨S²⟩, or None if it is that of no spin."""
    square = n_electrons * (4 - n_electrons) / 4 - np.einsum("pqqp", two) / 2
    spin = round(np.sqrt(4 * square + 1) - 1)
    is_pure = abs(square - spin * (spin + 2) / 4) < _SPIN_IMPURITY and spin % 2 == n_electrons % 2
    return spin if is_pure else None
