"""Many excited states of an aggregate, of every spin. Each cluster is a *monomer*.

| Step | Where |
|---|---|
| The call, and its result | `spectrum.py`, `result.py` |
| Find which spins hold the lowest roots, and start each of those | `survey.py` |
| Compare roots of different spins, and keep those that may be among the lowest | `field.py` |
| Tighten ε until the excitation energies are steady | `converge.py` |
| Say what each root is: local, charge transfer or multi-exciton | `character.py` |
| The diabatic states, and the effective Hamiltonian between them | `diabatic.py` |
| Transition dipoles, and the picture | `brightness.py`, `plot.py` |

May import: runtime, hamiltonian, orbitals, clusters, network, tps.cmf, tps.truncation, tps.problem,
tps.selection, tps.tucker, tps.rungs.
"""
