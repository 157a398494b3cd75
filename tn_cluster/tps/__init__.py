"""Methods in tensor product states (TPS): `cmf`, `pt2`, `tpsci`, `cepa` and `aggregate`.

They share `truncation` (fewer cluster states), `problem` (H and the cluster basis of a mean field),
`selection` (selected CI in a fixed basis) and `tucker` (the HOSVD of the cluster bases).

Steps and equations are cited from two papers by Abraham and Mayhall: the TPSCI paper
(J. Chem. Theory Comput. 16, 6098) and the TPS-CEPA paper (arXiv:2206.02333).

May import: runtime, hamiltonian, orbitals, clusters, network.
"""
