"""DMRG on orbital sites, and the way to block2, which runs in a child process.

A call of `dmrg` with one orbital a site passes through these files, in order:

1. `orbital` orders the orbitals, labels them, and writes a `DMRGJob`. `start` adds a guess.
2. `submit` hands the job to `child`, which starts the process and reads its messages. With a
   launcher, `launcher` starts the ranks, which answer through a `mailbox`.
3. `worker.dmrg` solves it in that process.
4. `spin` turns the answer's blocks into a `BlockMPS`.

`jobs` defines all that goes to and from the process, for `mrci` and `mrpt` too. `blocks` defines
the form in which an MPS travels, and `multiplet_form` takes a `BlockMPS` back to that form.
`packed` holds the integrals of `mrci` and `mrpt`, and `cost` estimates their memory and disk.
`from_user` reads an MPS that the user has made with block2, in the user's own process.

May import: runtime, hamiltonian, orbitals, clusters, network, mps.conserved, mps.guess,
mps.monitor, mps.placement, mps.result, mps.settings, mps.target.
"""
