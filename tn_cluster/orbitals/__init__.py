"""Choosing orbitals: π spaces, localising, ordering, and grouping into clusters.

| To find | Read |
|---|---|
| The π space of a planar molecule, and benzenoid geometries | `pi`, `honeycomb` |
| Clusters found automatically, by bond or by fragment | `clustering`, which returns `clusters` |
| Open shells, and clusters that keep them whole | `high_spin`, `centres`, `shell_clusters` |
| How strongly two orbitals are tied, and the cut of that graph | `weights`, `graph`, `kernels` |
| Orbitals localised on bonds, fragments or atoms | `localise`, `fragments`, `atomic` |
| The Fock configuration that cMF starts from | `occupations` |
| The order of the orbitals along an MPS | `ordering` |

May import: runtime, hamiltonian.
"""

from tn_cluster.orbitals.pi import pi_space

__all__ = ["pi_space"]
