"""One cluster at a time: its sectors, determinants, operators and cluster states.

| To find | Read |
|---|---|
| What a sector and a Fock configuration are | `partition` |
| A sector's determinants, and their order | `sectors` |
| The operators that H puts on a cluster, and their matrices | `kinds`, `links` |
| The cluster's Hamiltonian F_I | `local` |
| The cluster states | `cluster_basis`; `equal_clusters` share theirs |
| The lowest states of a large cluster, and operators on many at once | `lowest`, `many_states` |
| Their irreps, spins and densities | `irreps`, `multiplets`, `state_densities` |
| A cluster with its bath, for embedded Schmidt truncation | `embedding` |

May import: runtime, hamiltonian, orbitals, clusters.kernels.
"""

from tn_cluster import former_paths

__getattr__ = former_paths.moved_classes(__name__)  # For older pickles.
