"""Everything that goes to and from the block2 process.

| Worker | Job | After each sweep | Answer |
|---|---|---|---|
| `worker.dmrg` | `DMRGJob` | `DMRGSweep` | a list of `SectorRun` |
| `worker.mrci` | `MRCIJob` | `SweepState` | `MRCIAnswer` |
| `worker.mrpt` | `MRPTJob` | `SweepState` | `MRPTAnswer` |

A job travels in a `Request`, and all that comes back in a `Message`. In a job, orbitals are in the
order of the MPS, and the integrals that `orbsym` forbids are exactly zero. block2 checks neither.
Both processes import this file, so it must import neither block2 nor the solvers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, NotRequired, TypedDict, TypeVar

import numpy as np

from tn_cluster.mps.block2.blocks import EndBases, ExportedMPS
from tn_cluster.mps.block2.packed import PackedIntegrals
from tn_cluster.runtime.machine.allocation import Headroom

T = TypeVar("T")


class Request(TypedDict, Generic[T]):
    """A job, with the threads and the bytes of stack that it is granted, on each rank."""

    job: T
    threads: int
    memory: int
    has_ranks: NotRequired[bool]


class RankShare(NamedTuple):
    """What one process may use."""

    threads: int
    budget: Headroom


class RankUsage(NamedTuple):
    """The most bytes that one process has held: of operators, and in all."""

    operators: int
    total: int


class Message(TypedDict, Generic[T]):
    """The report of one sweep, or the answer."""

    content: T


Send = Callable[[Message[T]], None]
"""How a worker reports a sweep to its parent."""


class Integrals(NamedTuple):
    """The operator constant + Σ h1[p,q] p†q + ½ Σ eri[p,q,r,s] p†r†sq, summed over spins."""

    h1: np.ndarray
    eri: np.ndarray
    constant: float


@dataclass(frozen=True, kw_only=True, eq=False)
class DMRGJob:
    """Find the lowest states of a Hamiltonian, with one orbital a site.

    A sector is a product of the labels in `orbsym`: an irrep, with any hidden parities above it.

    Attributes
    ----------
    integrals : Integrals
        The operator to minimise: H, or H + shift × Lz².
    unshifted : Integrals or None
        H itself, if `integrals` is shifted. The answer's energies are then its expectation values.
    symmetry_broken : Integrals
        `integrals` with no symmetry left but `orbsym`, for the first sweeps.
    orbsym : list of int
        The label of each orbital.
    su2 : bool
        Whether the MPS is spin-adapted.
    n_electrons, twos : int
        N, and 2S if `su2`, or else 2Sz.
    state_counts : dict
        The sectors to search, and the number of states in each.
    guesses : dict
        States to start from, lowest first, for any of those sectors.
    filling : ndarray
        The mean-field occupation of each orbital, from 0 to 2.
    energy_scale : float
        What a unit of discarded weight may cost in energy.
    reports_states : bool
        Whether each `DMRGSweep` brings its states.
    bond_dim, nroots, tol, max_sweeps, cutoff
        As in `dmrg`.
    """

    integrals: Integrals
    unshifted: Integrals | None
    symmetry_broken: Integrals
    orbsym: list[int]
    su2: bool
    n_electrons: int
    twos: int
    state_counts: dict[int, int]
    guesses: dict[int, list[ExportedMPS]]
    filling: np.ndarray
    energy_scale: float
    reports_states: bool
    bond_dim: int
    nroots: int
    tol: float
    max_sweeps: int
    cutoff: float

    @property
    def norb(self) -> int:
        return len(self.orbsym)


class DMRGSweep(NamedTuple):
    """One sweep in one sector. `roots` is empty unless the job `reports_states`."""

    sector: int
    bond_dim: int
    energies: np.ndarray
    roots: list[ExportedMPS]


class SectorRun(NamedTuple):
    """The lowest states of one sector, by rising energy."""

    sector: int
    energies: np.ndarray
    roots: list[ExportedMPS]
    discarded_weight: float
    converged: bool


@dataclass(frozen=True, kw_only=True)
class ExcitationSpace:
    """The configurations of an uncontracted multireference wavefunction (eq. 3).

    Attributes
    ----------
    orbsym : list of int
        The label of each orbital: first the inactive ones, then the active, then the external.
    inactive, active : int
        The numbers of those orbitals.
    rank : int
        The most holes in the inactive orbitals, and the most electrons in the external ones.
    large_sites : bool
        Whether the inactive and the external orbitals are one site each (eq. 2).
    n_electrons, twos, irrep : int
        N, 2S and the product of labels of the state.
    """

    orbsym: list[int]
    inactive: int
    active: int
    rank: int
    large_sites: bool
    n_electrons: int
    twos: int
    irrep: int

    @property
    def norb(self) -> int:
        return len(self.orbsym)

    @property
    def external(self) -> int:
        return self.norb - self.inactive - self.active


class SweepLimits(NamedTuple):
    """The arguments of `mrci` and `mrpt` that bound their sweeps."""

    bond_dim: int
    tol: float
    max_sweeps: int


class SweepState(NamedTuple):
    """How far a job of `mrci` or `mrpt` has come. With its `states`, another can go on from here.

    Attributes
    ----------
    energies : ndarray
        Those of the roots, or E0 + E2.
    bond_dim, n_sweeps : int
        The bond dimension, and the sweeps made at it.
    shift : float
        Δ of eq. 10.
    states : list of ExportedMPS
        The roots, or −Ψ1. Empty unless the job `reports_states`.
    """

    energies: np.ndarray
    discarded_weight: float
    bond_dim: int
    n_sweeps: int
    shift: float
    states: list[ExportedMPS]


@dataclass(frozen=True, kw_only=True, eq=False)
class MultireferenceJob:
    """What an MRCI and an MRPT job share.

    Attributes
    ----------
    references : list of ExportedMPS
        The reference states, over the active orbitals alone. The first is Ψ0, the start.
    e_ref : float
        E0, the energy of Ψ0.
    start : SweepState or None
        An earlier job's state to go on from, at any bond dimension.
    reports_states : bool
        Whether each `SweepState` brings its states.
    sites_on_disk : bool
        Whether the operators of the large sites are kept in files.
    disk_stack : int
        The bytes of a file for the enlarged operators of each step, or 0 to keep them in memory.
    """

    space: ExcitationSpace
    references: list[ExportedMPS]
    e_ref: float
    limits: SweepLimits
    start: SweepState | None = None
    reports_states: bool = False
    sites_on_disk: bool = False
    disk_stack: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class MRCIJob(MultireferenceJob):
    """Find the lowest `nroots` states of H + Δ P, with Δ = (1 − g) ΔE (eq. 10). CI has g = 1.

    Attributes
    ----------
    first_order : ExportedMPS or None
        A rough Ψ1. One root then begins as Ψ0 + Ψ1, or as its `start` with Ψ1's states added.
    """

    integrals: PackedIntegrals
    g: float
    nroots: int
    first_order: ExportedMPS | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class MRPTJob(MultireferenceJob):
    """Solve (H0 − E0 + λ P_ref) Ψ1 = −V Ψ0, where P_ref projects on the reference space.

    Attributes
    ----------
    zeroth_order, perturbation : PackedIntegrals
        H0 − E0, and V.
    penalty : float
        λ.
    order : int
        2, or 3 to get ⟨Ψ1|V|Ψ1⟩ too.
    """

    zeroth_order: PackedIntegrals
    perturbation: PackedIntegrals
    penalty: float
    order: int


@dataclass(frozen=True, kw_only=True, eq=False)
class MultireferenceAnswer:
    """How the sweeps ended, and the bases of the large sites that the states are written in."""

    discarded_weight: float = 0.0
    converged: bool = True
    end_bases: EndBases = (None, None)


@dataclass(frozen=True, kw_only=True, eq=False)
class MRCIAnswer(MultireferenceAnswer):
    """The roots by rising energy. With g < 1 there is only one: that which is most like Ψ0.

    Attributes
    ----------
    reference_weights : list of float
        c0² of eq. 8, for each root.
    references : list of ExportedMPS
        The job's references, over the same sites as the roots.
    """

    energies: np.ndarray
    roots: list[ExportedMPS]
    reference_weights: list[float]
    references: list[ExportedMPS]


@dataclass(frozen=True, kw_only=True, eq=False)
class MRPTAnswer(MultireferenceAnswer):
    """E2, E3 (zero at second order), and Ψ1, which is not normalised."""

    e_pt2: float
    e_pt3: float
    first_order: ExportedMPS
