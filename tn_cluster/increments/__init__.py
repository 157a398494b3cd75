"""The many-body expansion over clusters, or method of increments. Start at `cluster_mbe.py`.

A *tuple* is a set of clusters, and its *order* is their number. Its energy ε is its correlation
energy in the mean field of the rest, and its *increment* is ε less the increments of its subsets.
A *plan* says which tuples are taken, by which method, and how accurately.

- One tuple: `embedding`, `solvers`, `coupled_cluster` and `kernels`.
- The sum and its error: `plan`, `expansion`, and for skipped tuples `forecast`, which draws on
  `direct_terms` and `magnetism`.
- What to solve next: `planning` and `budget`. Whether it converges at all: `diagnostics`.
- Machinery: `equivalence` (one solve for equal tuples), `engine` (workers and checkpoints).

May import: runtime, hamiltonian, clusters, tps, mbe.
"""
