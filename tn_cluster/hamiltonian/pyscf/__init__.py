"""What is read from PySCF's SCF and CAS objects.

- `active_space` takes their integrals, once `checks` has found them usable.
- `cas_state` finds which states a CAS object asks for. `ci_vectors` and `state_irrep` give the spin
  and irrep of those that an object holds.
- `fitted_scf` runs the SCF of a large molecule, on `screened_fitting`.
- `aliases` names their types.

May import: runtime, hamiltonian.
"""
