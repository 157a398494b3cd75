"""Uncontracted MRCI and MRPT on an MPS with large end sites (Larsson et al., section II C).

A call of `mrci` or `mrpt` passes through these files, in order:

1. `mrci` or `mrpt` has the steps.
2. `spaces` divides the orbitals into inactive, active and external ones.
3. `preparation` says what the run will take, and has `problem` solve the active space: `references`
   chooses the states, and `active_space` finds them with `dmrg`. `natural` finds any natural
   external orbitals.
4. For `mrpt`, `zeroth_order` splits H into H0 and V.
5. `runs` sends the job, which `mps.block2.jobs` defines, to `mps.block2.worker.mrci` or `.mrpt`.
   `one_determinant` answers the jobs that are too small for block2.
6. For `mrci`, `homing` finds the root that belongs to each reference.
7. `result` is what comes back, with `corrections` for size extensivity.

The basis of the two large sites is built in `mps.block2.worker.sites.large_site_basis`.
`large_sites` writes it over determinants, when a result's state is read.

May import: runtime, hamiltonian, orbitals, clusters, network, mps.placement, mps.result,
mps.block2, mps.long_runs, mps.dmrg.
"""
