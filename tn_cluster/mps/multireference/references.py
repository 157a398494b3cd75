"""Choose the reference states, from a solver's arguments and from the states of a CAS object."""

from dataclasses import replace
from typing import NamedTuple

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.pyscf.cas_state import CASRoot
from tn_cluster.hamiltonian.target import Target
from tn_cluster.mps.multireference.active_space import ActiveSpaceSolver, ReferenceState
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.labels import StateLabel


class StateChoice(NamedTuple):
    """A solver's arguments that choose its states. None leaves the choice to a CAS object."""

    spin: int | None
    wfnsym: int | str | None
    nroots: int | None
    root: int | None

    @property
    def names_a_kind(self) -> bool:
        """Whether a spin or an irrep is given."""
        return self.spin is not None or self.wfnsym is not None


class ChosenReferences(NamedTuple):
    """The references, and whether they are particular states, not just the lowest of a kind."""

    states: list[ReferenceState]
    are_particular: bool


def checked_choice(
    ham: Hamiltonian,
    spin: int | None,
    wfnsym: int | str | None,
    nroots: int | None,
    root: int | None,
) -> StateChoice:
    """Check a user's arguments. Without `wfnsym`, the irrep is the one that `ham` asks for."""
    if isinstance(spin, str):
        raise InputError("spin is 2S here: the multireference methods are spin-adapted.")
    spin = None if spin is None else count("spin", spin)
    nroots = None if nroots is None else count("nroots", nroots, 1)
    root = None if root is None else count("root", root)
    if root is not None and nroots not in (None, 1):
        raise InputError("root asks for one state and nroots for several; give one of them.")
    wfnsym = ham.wfnsym if wfnsym is None else wfnsym
    if ham.orbsym is None and not _is_any_irrep(wfnsym):
        raise InputError(
            f"wfnsym is {wfnsym!r}, which needs a Hamiltonian with orbsym, and these integrals "
            "have no symmetry labels. Build the molecule with symmetry=True and keep each orbital "
            'within one irrep, or pass wfnsym="any".'
        )
    return StateChoice(spin, wfnsym, nroots, root)


def closed_shell_reference(ham: Hamiltonian, energy: float, wanted: StateChoice) -> ReferenceState:
    """The only reference that there is with no active orbitals."""
    group = ham._point_group
    irrep = 0 if group is None or _is_any_irrep(wanted.wfnsym) else group.parsed(wanted.wfnsym)
    if wanted.nroots not in (None, 1) or wanted.root or wanted.spin or irrep:
        raise InputError("With no active orbitals, the reference is one totally symmetric singlet.")
    return ReferenceState(energy, StateLabel(0, group.irrep(0) if group and ham.orbsym else None))


def chosen_references(
    solver: ActiveSpaceSolver, cas_roots: list[CASRoot] | None, wanted: StateChoice
) -> ChosenReferences:
    """Solve for the references. A CAS object's states are kept as far as `wanted` allows."""
    nelec = solver.ham.nelec
    asked = solver.target(nelec, wanted.spin, wanted.wfnsym)

    # 1. The CAS object's states, if enough are of the wanted kind. Or else the kind of its first.
    if cas_roots is not None:
        has_wfnsym = wanted.wfnsym is not None
        allowed = [root for root in cas_roots if _can_be(root.target, asked, has_wfnsym)]
        counts_within_kind = wanted.names_a_kind and wanted.root is not None
        if len(allowed) >= (wanted.nroots or 1) and not counts_within_kind:
            narrowed = [_narrowed(solver, root, asked) for root in allowed[: wanted.nroots]]
            return ChosenReferences(solver.matching(narrowed), are_particular=True)
        wanted = _completed_from(solver, (allowed or cas_roots)[0], wanted)

    # 2. The lowest states of that kind.
    spin = abs(nelec[0] - nelec[1]) if wanted.spin is None else wanted.spin
    target = solver.target(nelec, spin, wanted.wfnsym, wanted.nroots or 1)
    if wanted.root is None:
        return ChosenReferences(solver.lowest(target), are_particular=False)

    # 3. Or one root among them.
    if wanted.root >= target.available:
        raise InputError(
            f"root is {wanted.root}, counted from 0, but the active space has only "
            f"{target.available} states of this spin and irrep."
        )
    states = solver.lowest(replace(target, nroots=wanted.root + 1))
    return ChosenReferences(states[wanted.root :], are_particular=True)


def _is_any_irrep(wfnsym: int | str | None) -> bool:
    return wfnsym is None or str(wfnsym).lower() == "any"


def _can_be(kind: Target, asked: Target, has_wfnsym: bool) -> bool:
    """Whether a CAS object's state can be of the kind that `spin=` and `wfnsym=` ask for."""
    if asked.spin is not None and kind.spin not in (None, asked.spin):
        return False
    if asked.spin is not None and asked.spin < abs(kind.nelec[0] - kind.nelec[1]):
        return False
    return not has_wfnsym or kind.wfnsym is None or kind.wfnsym == asked.wfnsym


def _narrowed(solver: ActiveSpaceSolver, root: CASRoot, asked: Target) -> CASRoot:
    """A CAS object's state, held to any spin and irrep that were asked for."""
    spin = root.target.spin if asked.spin is None else asked.spin
    wfnsym = root.target.wfnsym if asked.wfnsym is None else asked.wfnsym
    return replace(root, target=solver.target(root.target.nelec, spin, wfnsym))


def _completed_from(solver: ActiveSpaceSolver, root: CASRoot, wanted: StateChoice) -> StateChoice:
    """Take the spin and irrep that `wanted` leaves open from one state of a CAS object."""
    wfnsym = root.target.wfnsym if wanted.wfnsym is None else wanted.wfnsym
    spin = root.target.spin if wanted.spin is None else wanted.spin
    if spin is None:  # The object's solver would find the lowest state of any spin.
        any_spin = solver.target(root.target.nelec, None, wfnsym)
        (lowest,) = solver.matching([CASRoot(any_spin, 0, has_even_spin=root.has_even_spin)])
        spin = lowest.spin
    return wanted._replace(spin=spin, wfnsym=wfnsym)
