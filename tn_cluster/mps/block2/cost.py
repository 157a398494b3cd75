"""The memory and the disk that a job of `mrci` or `mrpt` is expected to take.

These are counts of operators, times their mean sizes. `benchmarks/mrci_memory.py` sets them beside
measurements, from which the few plain factors here were chosen.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

from tn_cluster.mps.block2.jobs import ExcitationSpace

_PROCESS_BYTES = 1.5e8
"""Python, NumPy and block2, before any job."""

_SECTORS_PER_IRREP = 5
"""Electron count and spin cut a bond's operators into about this many equal blocks."""

_ENLARGED = 16
"""An operator on a bond and a site has this many times the entries of one on the bond."""

_SOLVER_VECTORS = 40
"""Davidson's or the linear solver's vectors for each root, and those of the noise."""

_TRIPLES_SET_UP = 0.7
"""The tables that build a site of three electrons take this share of all its operators."""


class Operator(NamedTuple):
    """What the size of one of a job's MPOs depends on.

    Attributes
    ----------
    has_scattering : bool
        Whether it has the terms (ij|ab), with a and b external. The external site then holds
        Σ (ij|ab) a†b for each pair ij of other orbitals.
    is_symmetric : bool
        Whether block2 gets half of its operators by transposing the others.
    is_packed : bool
        Whether its integrals have the eightfold symmetry.
    """

    has_scattering: bool = True
    is_symmetric: bool = True
    is_packed: bool = True


class Cost(NamedTuple):
    """The bytes that each rank holds, by kind, and those of all ranks' scratch files.

    Attributes
    ----------
    fixed : float
        What must be in memory: integrals, the solver's vectors, and one bond's operators.
    inactive_site, external_site : float
        The operators of the large sites.
    enlarged : float
        The operators of the costliest step.
    set_up : float
        What building the large sites takes besides, until the sweeps begin.
    files : float
        The operators of all the other bonds, the states and the job.
    """

    fixed: float
    inactive_site: float
    external_site: float
    enlarged: float
    set_up: float
    files: float

    @property
    def sites(self) -> float:
        return self.inactive_site + self.external_site


def n_configurations(norb: int, rank: int) -> int:
    """The determinants with up to `rank` electrons, or holes, in `norb` orbitals."""
    return sum(comb(2 * norb, n) for n in range(rank + 1))


def exact_bond(space: ExcitationSpace) -> int:
    """About the most multiplets that an exact state has between two inactive or active orbitals."""
    n_inner = space.inactive + space.active
    return max((_full_bond(space, n_left) for n_left in range(space.inactive, n_inner)), default=1)


def expected_cost(
    space: ExcitationSpace, operators: Sequence[Operator], bond_dim: int, nroots: int, n_ranks: int
) -> Cost:
    """The cost of sweeps with these MPOs."""
    norb = space.norb
    n_inner = space.inactive + space.active
    filled_share = _allowed_share(space.orbsym) / _SECTORS_PER_IRREP
    has_inactive_site = space.large_sites and space.inactive > 1
    has_external_site = space.large_sites and space.external > 1

    # 1. The operators on each bond. Those of pairs have one owner, and every rank has the others.
    first_bond = space.inactive if has_inactive_site else 1
    last_bond = n_inner if has_external_site else norb - 1
    on_bonds = [0.0]
    on_all_ranks = 0.0
    largest_bond = 1
    for n_left in range(first_bond, last_bond + 1):
        dim = min(bond_dim, nroots * _full_bond(space, n_left))
        largest_bond = max(largest_bond, dim)
        one_operator = 8 * filled_share * dim**2
        n_pair_operators = 2 * n_left * (n_left + 1) * len(operators)
        n_others = norb * len(operators)
        on_bonds.append(one_operator * (n_pair_operators / n_ranks + n_others))
        on_all_ranks += one_operator * (n_pair_operators + n_ranks * n_others)

    # 2. The large sites.
    inactive_site = external_site = 0.0
    for operator in operators:
        if has_inactive_site:
            inactive_site += _site_bytes(space, operator, n_ranks, is_external=False)
        if has_external_site:
            external_site += _site_bytes(space, operator, n_ranks, is_external=True)

    set_up = 0.0
    if has_external_site and space.rank == 3:
        set_up = _TRIPLES_SET_UP * _site_bytes(space, Operator(), n_ranks=1, is_external=True)

    # 3. The wavefunction on two sites, and the integrals, of which block2 takes its own copy.
    large = [space.inactive] * has_inactive_site + [space.external] * has_external_site
    largest_site = max((_multiplets_up_to(size, space.rank) for size in large), default=0)
    vector = 8 * filled_share * 4 * largest_bond * max(4 * largest_bond, largest_site)
    packed = float(norb**4)
    in_block2 = packed if all(operator.is_packed for operator in operators) else 16 * packed
    fixed = _PROCESS_BYTES + packed + in_block2 + max(on_bonds) + _SOLVER_VECTORS * nroots * vector
    states = 4 * nroots * vector * (len(on_bonds) / 4 + 1)
    return Cost(
        fixed=fixed,
        inactive_site=inactive_site,
        external_site=external_site,
        enlarged=_ENLARGED * max(on_bonds),
        set_up=set_up,
        files=on_all_ranks + states + packed,
    )


def _site_bytes(
    space: ExcitationSpace, operator: Operator, n_ranks: int, *, is_external: bool
) -> float:
    """The operators of one large site on the root, which has its H besides its share."""
    labels = space.orbsym[-space.external :] if is_external else space.orbsym[: space.inactive]
    size = len(labels)
    n_states = _multiplets_up_to(size, space.rank)
    n_copies = 1 if operator.is_symmetric else 2
    n_inner = space.norb - size if is_external else size
    n_pair_operators = n_copies * n_inner * (n_inner + 1)

    # The entries in a row of an operator that moves one electron, and of one that moves two.
    single_moves = space.rank * size * _allowed_share(labels)
    double_moves = (space.rank - 1) ** 2 * single_moves * size / 4
    row_bytes = 4.0 * (2 * n_pair_operators + 2 * space.norb)  # Even an empty row has its index.
    hamiltonian = 0.0
    if operator.has_scattering or not is_external:
        hamiltonian = (8 if space.rank == 2 else 12) * double_moves
        row_bytes += 12 * n_copies * (space.norb - size) * double_moves / size
    if operator.has_scattering and is_external:
        row_bytes += 12 * n_pair_operators * single_moves * (space.rank + 0.5) / 2
    return n_states * (hamiltonian + row_bytes / n_ranks)


def _allowed_share(labels: Sequence[int]) -> float:
    """The chance that two of these orbitals have the same label."""
    return sum((labels.count(label) / len(labels)) ** 2 for label in set(labels))


def _multiplets(norb: int, n_electrons: int) -> int:
    """Each multiplet has one member with the least |Sz|."""
    if n_electrons < 0:
        return 0
    return comb(norb, n_electrons // 2) * comb(norb, (n_electrons + 1) // 2)


def _multiplets_up_to(norb: int, rank: int) -> int:
    return sum(_multiplets(norb, n) for n in range(rank + 1))


def _full_bond(space: ExcitationSpace, n_left: int) -> int:
    """About the multiplets that an exact state has on the bond after `n_left` orbitals."""
    inactive_on_left = min(n_left, space.inactive)
    active_on_left = min(n_left - inactive_on_left, space.active)
    on_left = (inactive_on_left, active_on_left, n_left - inactive_on_left - active_on_left)
    whole = (space.inactive, space.active, space.external)
    on_right = [total - part for total, part in zip(whole, on_left, strict=True)]

    def states(sizes: Sequence[int], n_electrons: int) -> int:
        inactive, active, external = sizes
        return sum(
            _multiplets(inactive, n_holes)
            * _multiplets(external, n_particles)
            * _multiplets(active, n_electrons - 2 * inactive + n_holes - n_particles)
            for n_holes in range(space.rank + 1)
            for n_particles in range(space.rank + 1)
        )

    return (space.twos + 1) * sum(
        min(states(on_left, n), states(on_right, space.n_electrons - n))
        for n in range(space.n_electrons + 1)
    )
