"""Lz of a linear molecule, from its integrals. It tells Σ from Δ, which D2h does not."""

import numpy as np

from tn_cluster.hamiltonian.integrals import Hamiltonian
from tn_cluster.hamiltonian.point_group import momentum_of

_BROKEN = 1e-5
"""How much the integrals may change under a turn about the axis, as a share of their size."""


def axial_generator(ham: Hamiltonian) -> np.ndarray | None:
    """The real antisymmetric A with Lz = i Σ A[p, q] p†q, in the orbitals of `ham`.

    None if H does not commute with Lz, as when an active space holds half of a degenerate pair.
    """
    group = ham._point_group
    if group is None or not group.is_linear:
        return None
    irreps = np.array(group.irreps)
    momenta = np.array([momentum_of(irrep) for irrep in group.irreps])
    # The x and y partners of a level have numbers that differ in the last bit.
    partners = (irreps[:, None] + 1 == irreps) & (irreps[:, None] % 2 == 0) & (momenta > 0)
    x, y = np.nonzero(partners)
    if not momenta.any():
        return np.zeros_like(ham.h1)
    if not len(x):
        return None

    # A turn changes no invariant f(v) of the integrals: ∇f(v) · A v = 0 for every v.
    points = np.random.default_rng(0).normal(size=(len(x) + 10, ham.norb))
    present = points @ group.orbitals.T
    equations = []
    for gradients in (present @ ham.h1, np.array([ham.eri @ v @ v @ v for v in present])):
        gradients = gradients @ group.orbitals / (np.linalg.norm(gradients) or 1)
        equations.append(gradients[:, x] * points[:, y] - gradients[:, y] * points[:, x])
    _, misfits, solutions = np.linalg.svd(np.vstack(equations), full_matrices=False)
    if misfits[-1] > _BROKEN:
        return None
    generator = np.zeros_like(ham.h1)
    generator[x, y] = solutions[-1]
    generator = (generator - generator.T) * np.linalg.norm(momenta) / 2**0.5
    if np.abs(generator @ generator.T - np.diag(momenta**2)).max() > 1e-2:
        return None
    return group.orbitals @ generator @ group.orbitals.T


def momentum_square(generator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lz² as one- and two-electron integrals. The latter lack the symmetry (pq|rs) = (qp|rs)."""
    return -generator @ generator, -2 * np.multiply.outer(generator, generator)
