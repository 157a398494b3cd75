"""The restricted open-shell cMF over automatic clusters: the reference of spin-adapted methods.

Each cluster feels only the spin-averaged densities of the others. So F_I commutes with the
cluster's spin, and neither it nor the orbitals depend on which member of a multiplet a cluster has.
"""

from dataclasses import replace

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.orbitals.centres import open_shells
from tn_cluster.orbitals.clusters import Clusters
from tn_cluster.orbitals.known_fragments import known_fragments
from tn_cluster.orbitals.shell_clusters import shell_clusters
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.tps.cmf.cmf import cmf
from tn_cluster.tps.cmf.result import CMFResult

_USUAL_SIZE = 6
_F_SHELL = 7


def restricted_open_shell(ham: Hamiltonian, *, separate_centres: bool = False) -> CMFResult:
    """Find the spin-averaged mean field, of any irrep, with a cluster for each magnetic centre.

    Every cluster state has a pure spin. With `separate_centres`, no two centres share a cluster
    even if each is a single electron.
    """
    with threaded():
        clusters = _magnetic_clusters(ham, separate_centres)

    n_alpha, n_beta = ham.nelec
    if clusters is None and n_alpha == n_beta:
        closed_shell = cmf(ham, wfnsym="any")
        if all(twos == 0 for twos in closed_shell.cluster_spins):
            return closed_shell
    result = cmf(ham, clusters, wfnsym="any", spin_averaged=True)
    return replace(result, _has_automatic_clusters=True)


def _magnetic_clusters(ham: Hamiltonian, separate_centres: bool) -> Clusters | None:
    """Take the known fragments if enough have open shells, or else look for magnetic centres."""
    known = known_fragments(ham)
    if known is not None:
        n_centres = sum(n_alpha != n_beta for n_alpha, n_beta in known.occupations)
        if n_centres > 1 or not separate_centres:
            return known if known._n_unpaired else None
    shells = open_shells(ham, hartree_fock.mean_field_densities(ham), separate_centres)
    if shells is None:
        return None
    has_f_shell = any(len(centre) == _F_SHELL for centre in shells.centres)
    return shell_clusters(shells, _F_SHELL if has_f_shell else _USUAL_SIZE)
