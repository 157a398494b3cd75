"""Active spaces of molecules, from their SCF objects.

| To find | Read |
|---|---|
| The space of some AO labels | `avas`, which projects on `reference` orbitals |
| The π space | `pi`, which projects on `p_orbitals`, and shares out among `monomers` |
| Metals, ligands and monomers, and orbitals localised on them | `bonding`, `localised` |

May import: runtime, hamiltonian, orbitals.
"""
