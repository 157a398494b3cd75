"""Methods in matrix product states (MPS).

Equation numbers in this folder are those of Larsson et al., J. Chem. Theory Comput. 18, 749.

A call of `dmrg` passes through these files, in order:

1. `dmrg` has the steps. `settings`, `placement` and `target` check what is asked for.
2. `conserved` finds the symmetries of H that would trap the sweeps. `guess` reads a start for
   orbital sites.
3. The sweeps are in `block2/` for orbital sites, or `cluster/` for cluster sites. Each
   folder's `__init__.py` goes on from there.
4. `monitor` passes each sweep to the history, the checkpoint and the callback.
5. `result` is what comes back.

`site_basis` picks the states that each cluster site keeps.

`mrci` and `mrpt` are in `multireference/`. The basis of their two large sites is built in
`block2/worker/sites/large_site_basis.py`, and written over determinants in
`multireference/large_sites.py`.

May import: runtime, hamiltonian, orbitals, clusters, network.
"""
