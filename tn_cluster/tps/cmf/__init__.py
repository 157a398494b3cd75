"""The cluster mean field (cMF): the best single tensor product state. Start at `cmf.py`.

`functional` is the energy and its derivatives, from `integrals` and the loops in `kernels`.
`start` makes a first product state, and `relax` minimises it in the `coordinates` around it, with
`stability` to leave saddle points. For a wanted spin or irrep, `quantum_numbers` and `assignment`
choose each cluster's. `open_shell` gives the spin-averaged reference of spin-adapted methods.

A *product* is one state for each cluster, and its *frame* is the orbitals, clusters and Fock
configuration that it is written in. A spin or irrep is *held* if the minimisation must keep it.

May import: runtime, hamiltonian, orbitals, clusters, network.
"""

from tn_cluster import former_paths

__getattr__ = former_paths.moved_classes(__name__)  # For older pickles.
