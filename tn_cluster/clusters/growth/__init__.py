"""Cluster bases that grow to fit, for clusters that are too large to keep whole.

A large cluster's lowest states are not the ones that correlation needs. Those are the states that H
makes from the ones in use, as in the subspace expansion of DMRG (Hubig, McCulloch, Schollwöck and
Wolf, Phys. Rev. B 91, 155115).

| Step | Where |
|---|---|
| Start from the few lowest states of each sector | `seed.py` |
| Find the natural states that a wavefunction uses, and their weights | `sources.py` |
| Find the operators that H puts on a cluster, by how the others answer them | `drive.py` |
| Apply those to those, in random mixtures, and keep what lies outside the basis | `images.py` |
| Add its leading directions to the basis, or estimate the energy that they hold | `expansion.py` |
| Keep the new states orthonormal, and of one spin and irrep | `addition.py` |
| If the number of states is limited, keep the most important | `cut.py` |

May import: runtime, hamiltonian, orbitals, clusters.kernels, clusters.basis, clusters.terms,
clusters.sigma, clusters.spin.
"""
