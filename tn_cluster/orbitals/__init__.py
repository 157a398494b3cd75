"""Choosing orbitals: π spaces, localising, ordering, and grouping into clusters.

| To find | Read |
|---|---|
| Active spaces and π spaces, and benzenoid geometries | `spaces`, `honeycomb` |
| The clusters that such a space brings with it | `known_fragments` |
| Clusters found automatically, by bond or by fragment | `clustering`, which returns `clusters` |
| Open shells, and clusters that keep them whole | `high_spin`, `centres`, `shell_clusters` |
| How strongly two orbitals are tied, and the cut of that graph | `weights`, `graph`, `kernels` |
| Orbitals localised on bonds, fragments or atoms | `localise`, `fragments`, `atomic` |
| The Fock configuration that cMF starts from | `occupations` |
| The order of the orbitals along an MPS | `ordering` |

May import: runtime, hamiltonian.
"""

from tn_cluster.orbitals.spaces.avas import active_space
from tn_cluster.orbitals.spaces.pi import pi_space

__all__ = ["active_space", "pi_space"]
