"""The spin and the irrep of a state, measured."""

import numpy as np

from tn_cluster.clusters.sectors import in_rotated_orbitals, sector_size, strings
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.momentum import axial_generator
from tn_cluster.network.forms import Form, Read
from tn_cluster.network.measure import to_fci
from tn_cluster.runtime.labels import Irrep, StateLabel

PURE = 0.9
"""A state has a label if at least this share of its weight does."""


def measured_label(form: Form, ham: Hamiltonian) -> StateLabel:
    """Of a state in the orbitals of `ham`."""
    if sector_size(ham.norb, ham.nelec) > 1e6:
        return StateLabel()
    vector = to_fci(Read(form, ham.orbitals))
    vector = vector / np.linalg.norm(vector)
    return StateLabel(_spin(vector, ham), _irrep(vector, ham))


def _spin(vector: np.ndarray, ham: Hamiltonian) -> int | None:
    from pyscf.fci.spin_op import contract_ss

    image = contract_ss(vector, ham.norb, ham.nelec).reshape(vector.shape)
    twos = round((4 * np.vdot(vector, image) + 1) ** 0.5 - 1)
    excess = np.linalg.norm(image - twos * (twos + 2) / 4 * vector) ** 2
    return twos if excess < 4 * (1 - PURE) and (twos + sum(ham.nelec)) % 2 == 0 else None


def _irrep(vector: np.ndarray, ham: Hamiltonian) -> Irrep | None:
    from pyscf.fci.direct_nosym import contract_1e

    group = ham._point_group
    if group is None:
        return None
    labels = np.array(group.labels)
    bits = (strings(ham.norb, n)[:, None] >> np.arange(ham.norb) & 1 for n in ham.nelec)
    alpha, beta = (np.bitwise_xor.reduce(own * labels, axis=1) for own in bits)
    adapted = in_rotated_orbitals(vector, ham.nelec, group.orbitals)
    weights = np.bincount((alpha[:, None] ^ beta).ravel(), adapted.ravel() ** 2)
    if weights.max() < PURE:
        return None
    if not group.is_linear:
        return group.irrep(int(weights.argmax()))
    if (generator := axial_generator(ham)) is None:
        return None
    square = np.linalg.norm(contract_1e(generator, vector, ham.norb, ham.nelec)) ** 2
    momentum = round(square**0.5)
    is_pure = abs(square - momentum**2) < 4 * (1 - PURE)
    return group.linear_irrep(int(weights.argmax()), momentum) if is_pure else None
