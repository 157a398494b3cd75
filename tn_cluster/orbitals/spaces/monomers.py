"""The π space of an aggregate, shared out among its monomers."""

import warnings
from collections.abc import Iterable

import numpy as np

from tn_cluster.hamiltonian import checks
from tn_cluster.hamiltonian.molecule import Fragment
from tn_cluster.hamiltonian.pyscf.aliases import Molecule, SCFObject
from tn_cluster.orbitals.fragments import fragment_of_each_atom
from tn_cluster.orbitals.occupations import apportioned
from tn_cluster.orbitals.spaces import bonding
from tn_cluster.orbitals.spaces.localised import Shell
from tn_cluster.runtime.errors import ConvergenceWarning, InputError

_DEGENERATE = 5e-3
"""In hartree. Neighbours in a stack split a monomer's degenerate level by less."""


def monomer_of_each_atom(
    mol: Molecule, pi_atoms: list[int], fragments: Iterable[Iterable[int]] | None
) -> np.ndarray:
    """Number each atom's monomer. By default each molecule with π atoms is one."""
    if fragments is None:
        return bonding.merged_into(mol, bonding.natural_fragments(mol), pi_atoms)
    monomer_of_atom = fragment_of_each_atom(mol, fragments)
    without = np.setdiff1d(np.arange(monomer_of_atom.max() + 1), monomer_of_atom[pi_atoms])
    if len(without):
        raise InputError(f"Fragment {without[0]} has no π atom; leave it out.")
    return monomer_of_atom


def atomic_fragments(
    owners: np.ndarray, populations: np.ndarray, spin_populations: np.ndarray
) -> list[Fragment]:
    """Round the SCF's populations of atomic orbitals to whole electrons on their `owners`."""
    sizes = np.bincount(owners)
    electrons = apportioned(np.bincount(owners, populations), round(populations.sum()), 2 * sizes)
    unpaired = electrons % 2
    n_broken_pairs = max(round(spin_populations.sum()) - unpaired.sum(), 0) // 2
    excess = (np.bincount(owners, spin_populations) - unpaired) / 2
    room = (np.minimum(electrons, 2 * sizes - electrons) - unpaired) // 2
    unpaired += 2 * apportioned(excess, min(n_broken_pairs, room.sum()), room)
    return [
        Fragment(tuple(np.flatnonzero(owners == index).tolist()), int(count), int(unpaired[index]))
        for index, count in enumerate(electrons)
    ]


def checked_counts(per_monomer: object, n_monomers: int) -> list[int]:
    """A user's number of orbitals for every monomer, or for each, as one for each."""
    listed = list(per_monomer) if np.iterable(per_monomer) else [per_monomer] * n_monomers
    counts = [checks.whole_number(count) or 0 for count in listed]
    if len(counts) != n_monomers or min(counts) < 1:
        raise InputError(
            f"per_monomer is {per_monomer!r}; give a positive number of orbitals, or one for each "
            f"of the {n_monomers} monomers."
        )
    return counts


def frontier_shells(
    mf: SCFObject, shells: list[Shell], counts: list[int]
) -> tuple[list[np.ndarray], list[Shell]]:
    """Keep each monomer's highest filled and lowest empty orbitals, `counts` of them in all.

    Return the filled orbitals that are left out, and the shells that are kept.
    """
    in_mos = mf.mo_coeff.T @ mf.get_ovlp()
    fock = mf.get_fock() if mf.mo_energy is None else in_mos.T * mf.mo_energy @ in_mos
    frozen = []
    kept = []
    for monomer, count in enumerate(counts):
        own = [shell for shell in shells if shell.fragment == monomer]
        wanted = _filled_and_empty(own, count, monomer)
        for shell in own:
            if _is_always_kept(shell):
                kept.append(shell)
                continue
            energies, rotation = np.linalg.eigh(shell.columns.T @ fock @ shell.columns)
            cut = len(energies) - wanted[2] if shell.electrons else wanted[0]
            _warn_if_degenerate(energies, cut, monomer)
            lower, upper = np.split(shell.columns @ rotation, [cut], axis=1)
            kept.append(shell._replace(columns=upper if shell.electrons else lower))
            if shell.electrons:
                frozen.append(lower)
    return frozen, kept


def _is_always_kept(shell: Shell) -> bool:
    return shell.electrons == 1 or shell.was_shared


def _filled_and_empty(own: list[Shell], count: int, monomer: int) -> dict[int, int]:
    """Say how many orbitals with 2 and with 0 electrons to keep: as evenly as there are some."""
    n_fixed = sum(shell.columns.shape[1] for shell in own if _is_always_kept(shell))
    sizes = {s.electrons: s.columns.shape[1] for s in own if not _is_always_kept(s)}
    n_free = count - n_fixed
    if not 0 <= n_free <= sum(sizes.values()):
        raise InputError(
            f"Monomer {monomer} cannot keep {count} orbitals: it has "
            f"{n_fixed + sum(sizes.values())} π orbitals, of which {n_fixed} are singly filled or "
            "shared, and must stay. Change per_monomer."
        )
    n_filled = min(sizes.get(2, 0), max(n_free - n_free // 2, n_free - sizes.get(0, 0)))
    return {2: n_filled, 0: n_free - n_filled}


def _warn_if_degenerate(energies: np.ndarray, cut: int, monomer: int) -> None:
    if 0 < cut < len(energies) and energies[cut] - energies[cut - 1] < _DEGENERATE:
        warnings.warn(
            f"per_monomer cuts through a nearly degenerate level of monomer {monomer}, with the "
            f"orbital energies {energies[cut - 1]:.4f} and {energies[cut]:.4f}. Keep both or "
            "neither.",
            ConvergenceWarning,
            stacklevel=4,
        )
