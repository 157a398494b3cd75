"""Vectors of tensor product states (TPS), and H on them: the σ vectors of a CI program.

| To find | Read |
|---|---|
| A list of product states, and a wavefunction over one | `tps_space`, `tps_vector` |
| H inside the P space, exact | `projected`, built by `matrix_elements` and kept in `rows` |
| The operator tensors Γ that its elements are made from | `operator_tensors`, `stored_tensors` |
| H outside it: the first-order interacting space (FOIS), and its screening | `fois` |
| The parts of that | `columns`, `targets`, `denominators`, `fois_buffers` |
| One cluster's density matrix, and its change of basis | `unfolding` |
| The energies of a few low product states | `diagonal` |

May import: runtime, hamiltonian, orbitals, clusters.kernels, clusters.basis, clusters.terms.
"""
