"""Clusters of orbitals: their states, and the Hamiltonian between them.

The words used here are those of the TPSCI paper (Abraham and Mayhall, 2020), and so are the
equation numbers.

| Word | Meaning | Where |
|---|---|---|
| Cluster | Some of the orbitals. Each orbital is in exactly one | `basis/partition.py` |
| Sector | The electrons (nα, nβ) of one cluster | `basis/partition.py` |
| Fock configuration | One sector for each cluster | `basis/partition.py` |
| Cluster state | A many-electron state of one cluster, in one sector | `basis/cluster_basis.py` |
| F_I | Cluster I's Hamiltonian in the mean field of the others | `basis/local.py` |
| Tensor product state (TPS) | One cluster state for each cluster (eq. 1) | `sigma/tps_space.py` |
| Term table | H sorted into terms on one to four clusters (eq. 5) | `terms/term_table.py` |
| Clustered Hamiltonian | Those terms, factorised | `terms/clustered_hamiltonian.py` |
| Fermion sign | (−1)^χ, from passing earlier clusters (eq. 11) | `kernels/signs.py` |
| P space | The product states of the variational wavefunction | `sigma/projected.py` |
| First-order interacting space (FOIS) | Those that H reaches outside P | `sigma/fois.py` |

Its subfolders, lowest first, are `kernels`, `basis`, `terms`, `sigma`, `spin` and `growth`.

May import: runtime, hamiltonian, orbitals.
"""
