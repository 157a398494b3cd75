"""The many-body expansion of full CI in virtual orbitals (MBE-FCI). Start at `mbe.py`.

Equation numbers are those of Eriksen, Lipparini and Gauss, J. Phys. Chem. Lett. 8, 4633.
An *object* of the expansion is a virtual orbital, or a cluster of them. A *tuple* is a set of
objects, and its *order* is their number. The *reference* is the determinant that fills the first
orbitals; *occupied* orbitals are those that hold an electron in it. The argument `reference=` is
something else: the *reference space*, of virtual orbitals that are in every tuple. A *stray* is a
tuple whose solution is on another state than those of its subsets.

- The method: `natural_orbitals`, `tuple_solver`, `orders` (increments) and `screening`.
- The solvers: `packs` for the tuples, and `base` for the whole system. `accuracy` says how far
  they go.
- Whether it is on the right state: `survey`, `following` and `diagnostics`.
- Machinery: `inputs`, `problem`, `engine` (workers and checkpoints), `strings` and `kernels`.

May import: runtime, hamiltonian, orbitals, clusters.
"""
