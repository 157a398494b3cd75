"""Integrals, from arrays, PySCF objects, files and lattices; their symmetry; the target state.

| Subject | Modules |
|---|---|
| `Hamiltonian`, and which orbitals it is in | `integrals`, `checks`, `frame`, `molecule` |
| Parts of its integrals, whether it holds all n⁴ or their factors | `blocks`, `factorised` |
| Integrals and geometries | `pyscf`, `fcidump`, `lattice`, `xyz` |
| Symmetry | `symmetry`, `point_group`, `momentum` |
| The states that a solver is asked for | `target`, `pyscf.cas_state` |
| Formulas that the methods share | `hartree_fock`, `shifts` |

May import: runtime.
"""

from tn_cluster.hamiltonian.frame import Orbitals
from tn_cluster.hamiltonian.integrals import Hamiltonian
from tn_cluster.hamiltonian.lattice import hubbard

__all__ = ["Hamiltonian", "Orbitals", "hubbard"]
