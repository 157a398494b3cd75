"""What runs in the block2 process. Nothing else imports block2.

`__main__` reads the job, and calls `solve` in one of three files. They go on, in order, through:

- `dmrg`: `scouting` finds the sectors of the lowest states, and `sweeps` solves them.
- `mrci` and `mrpt`: `multireference` has the states that they share, whose bonds `truncation` can
  cut. `schedule` plans the sweeps, and `steps` makes one. `sites` builds the MPO.

With a launcher, `relay` takes the place of `__main__`, and each rank begins in `rank_main`. `ranks`
keeps them in step.

`tensors` turns block2's states into plain arrays, and back. The jobs and answers are defined one
folder up, in `jobs`.

May import: runtime, hamiltonian, orbitals, clusters, network, mps.block2.
"""
