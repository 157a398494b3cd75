"""From one kind of state to another, and from one set of orbitals to another."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import comb, prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.clusters.basis.partition import Partition, checked_partition
from tn_cluster.clusters.sigma.tps_vector import TPSVector
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.checks import orthogonal
from tn_cluster.hamiltonian.integrals import checked_hamiltonian
from tn_cluster.network.blocks import bridge, regroup
from tn_cluster.network.blocks.determinants import Determinants, orbital_partition
from tn_cluster.network.measure.amplitudes import checked_digits
from tn_cluster.network.measure.observables import fidelity
from tn_cluster.network.rotation import routes
from tn_cluster.network.rotation.cost import Effort
from tn_cluster.network.states import forms, pairs
from tn_cluster.network.states.forms import Form, PlainState, StateLike
from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.threads import threaded

if TYPE_CHECKING:
    from tn_cluster.network.states.mps import MPSState
    from tn_cluster.network.states.tucker import TuckerState


class Converted(NamedTuple):
    """What `to_mps` and `to_tps` return.

    Attributes
    ----------
    state : MPSState or TuckerState
        The converted state, normalised.
    weight_lost : float
        One minus its fidelity with the state that it was made from.
    """

    state: "MPSState | TuckerState"
    weight_lost: float


def to_mps(
    state: StateLike | np.ndarray,
    bond_dim: int | None = None,
    *,
    clusters: Iterable[Iterable[int]] | None = None,
    ham: Hamiltonian | None = None,
) -> Converted:
    r"""Write any state as a matrix product state, over any clusters.

    $$
    |\Psi\rangle \approx \sum_{n_1 \dots n_C} A^{n_1} \cdots A^{n_C} \, |n_1 \dots n_C\rangle
    $$

    Each bond keeps its leading Schmidt states.

    Parameters
    ----------
    state : state, result or ndarray
        A state, a result that has one, or an FCI vector in PySCF's layout.
    bond_dim : int, optional
        The most states on a bond. By default nothing is cut.
    clusters : list of lists of int, optional
        The orbitals of each site, in order. By default the clusters of `state`, or one site for
        each orbital of an FCI vector.
    ham : Hamiltonian, optional
        Needed with an FCI vector, for its orbitals and electrons.

    Returns
    -------
    state : MPSState
        It is normalised.
    weight_lost : float
        One minus its fidelity with the given state.

    Raises
    ------
    InputError
        If `clusters` does not hold each orbital once, or an FCI vector does not fit `ham`.
    MemoryBudgetError
        If the tensors would not fit.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=1.0, u=4.0, nelec=4)
    >>> ref = tnc.cmf(ham, [[0, 1], [2, 3]], optimize_orbitals=False)
    >>> psi, weight_lost = tnc.to_mps(tnc.tpsci(ref, eps=1e-12), clusters=[[0, 3], [1], [2]])
    >>> psi.clusters
    ((0, 3), (1,), (2,))
    >>> print(f"{tnc.expectation(ham, psi):.6f} {weight_lost:.6f}")
    -1.953145 0.000000
    """
    from tn_cluster.network.states.mps import mps_state

    bond_dim = None if bond_dim is None else checks.count("bond_dim", bond_dim, 1)
    # The first pass is not in canonical form, so it keeps more for the second to choose from.
    first_bond_dim = None if bond_dim is None else 2 * bond_dim
    with threaded():
        source = _source(state, ham, "to_mps")
        partition = _target_partition(state, source, clusters)
        mps = forms.as_block_mps(source.form, partition, first_bond_dim)
        mps = mps.compressed(bond_dim).normalised()
        weight_lost = 1 - fidelity(source, PlainState(mps, source.orbitals))
        return Converted(mps_state(mps, source.orbitals), max(weight_lost, 0.0))


def to_tps(
    state: StateLike | np.ndarray,
    threshold: float = 1e-4,
    *,
    clusters: Iterable[Iterable[int]] | None = None,
    ham: Hamiltonian | None = None,
) -> Converted:
    r"""Write any state as a sum of tensor product states, over any clusters.

    $$
    |\Psi\rangle \approx \sum_{|c| > \mathrm{threshold}} c_{a b \dots} \, |a\rangle |b\rangle \cdots
    $$

    The cluster states are the natural ones: the eigenstates of each cluster's reduced density
    matrix. That is the Tucker decomposition (HOSVD), eqs. 21 to 24 of Abraham and Mayhall,
    J. Chem. Theory Comput. 16, 6098 (2020).

    Parameters
    ----------
    state : state, result or ndarray
        A state, a result that has one, or an FCI vector in PySCF's layout.
    threshold : float
        Every term of the normalised state with a coefficient above this is kept.
    clusters : list of lists of int, optional
        The orbitals of each cluster. By default the clusters of `state`, or one cluster for each
        orbital of an FCI vector.
    ham : Hamiltonian, optional
        Needed with an FCI vector, for its orbitals and electrons.

    Returns
    -------
    state : TuckerState
        It is normalised.
    weight_lost : float
        The sum of |c|² over the terms that were dropped.

    Raises
    ------
    InputError
        If no term is above the threshold, `clusters` does not hold each orbital once, or an FCI
        vector does not fit `ham`.
    MemoryBudgetError
        If the terms would not fit.

    Examples
    --------
    Keep only the covalent terms of a two-site singlet:

    >>> import numpy as np
    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1)], t=1.0, u=4.0, nelec=2)
    >>> vector = np.array([[0.1, 0.7], [0.7, 0.1]])
    >>> psi, weight_lost = tnc.to_tps(vector, threshold=0.5, ham=ham)
    >>> print(f"{weight_lost:.4f}")
    0.0200
    >>> abs(tnc.to_fci(psi)).round(4).tolist()
    [[0.0, 0.7071], [0.7071, 0.0]]
    """
    from tn_cluster.network.states.tucker import tucker_state

    threshold = checks.threshold("threshold", threshold)
    with threaded():
        source = _source(state, ham, "to_tps")
        partition = _target_partition(state, source, clusters)
        tps = _terms_above(source.form, partition, threshold)
        norm = forms.norm(tps)
        tps = replace(tps, coefficients=tps.coefficients / norm)
        return Converted(tucker_state(tps, source.orbitals), max(1 - norm**2, 0.0))


def rotate(
    state: StateLike, u: np.ndarray | Sequence[Sequence[float]], *, max_loss: float | None = None
) -> "MPSState | TuckerState":
    r"""Write the same wavefunction in other orbitals.

    $$
    \phi'_q = \sum_p \phi_p u_{pq}
    $$

    These are the orbitals of `ham.rotated(u)`, and the coefficients are those of PySCF's
    `fci.addons.transform_ci(ci, nelec, u)`.

    Parameters
    ----------
    state : state or result
    u : array_like, shape (norb, norb)
        Any orthogonal matrix. Its columns are the new orbitals in the state's present ones.
    max_loss : float, optional
        The share of the weight that may be discarded. By default none is, if the state has at most
        3 million determinants or `u` mixes no two clusters. Otherwise up to 1e-4 is, and a warning
        says how much.

    Returns
    -------
    MPSState or TuckerState
        Of the kind and the norm of `state`, over the same clusters. Past 3 million determinants,
        each new orbital goes to the site where most of it lies, so a permutation only renumbers the
        clusters. A large end site becomes one site for each orbital.

    Raises
    ------
    InputError
        If `u` is not a real, orthogonal matrix of that shape.
    MemoryBudgetError
        If the rotated state would not fit.

    Examples
    --------
    The Hubbard dimer in its bonding and antibonding orbitals:

    >>> import numpy as np
    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1)], t=1.0, u=3.0, nelec=2)
    >>> exact = tnc.cmf(ham, [[0, 1]], optimize_orbitals=False)  # One cluster is FCI.
    >>> psi = tnc.rotate(exact, np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    >>> (tnc.to_fci(psi) ** 2).round(4).tolist()
    [[0.9, 0.0], [0.0, 0.1]]
    >>> print(f"{tnc.expectation(ham, psi):.6f}")
    -1.000000
    """
    from tn_cluster.network.states.mps import mps_state
    from tn_cluster.network.states.tucker import tucker_state

    with threaded():
        source = forms.read(state, "rotate")
        u = orthogonal(u, source.norb)
        if max_loss is not None:
            limit = routes.checked_loss(max_loss)
        else:
            limit = 0.0 if routes.is_small(source.form) else routes.DEFAULT_LOSS
        # The other half is for going back to the state's own kind and clusters.
        rotated = routes.rotated(source.form, u, limit / 2, Effort())
        as_own_kind = routes.as_tps if isinstance(source.form, TPSVector) else routes.as_mps
        rotated = as_own_kind(rotated, limit)
        if max_loss is None:
            pairs.warn_of_loss(rotated.loss, "Give max_loss to choose the limit.")
        orbitals = source.orbitals._rotated(u)
        if isinstance(rotated.form, TPSVector):
            return tucker_state(rotated.form, orbitals)
        return mps_state(rotated.form, orbitals)


def product_state(ham: Hamiltonian, determinant: str) -> "MPSState":
    r"""Make one determinant, as an MPS of bond dimension 1 with a site for each orbital.

    $$
    |D\rangle = \prod_p a^\dagger_{p\alpha} \prod_q a^\dagger_{q\beta} \, |0\rangle
    $$

    Its coefficient in `to_fci` and in `amplitudes`, which have PySCF's signs, is +1.

    Parameters
    ----------
    ham : Hamiltonian
        The state is in its orbitals. It may have other numbers of electrons, as an ion has.
    determinant : str
        One of 0, a, b and 2 for each orbital, like "2ab0" (or "2ud0"). Spaces are skipped.

    Returns
    -------
    MPSState

    Raises
    ------
    InputError
        If the string has the wrong length, or an unknown symbol.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=1.0, u=4.0, nelec=4)
    >>> psi = tnc.product_state(ham, "2ab0")
    >>> print(f"{tnc.expectation(ham, psi):.1f}")
    4.0
    >>> tnc.amplitudes(psi, ["2ab0", "2ba0"]).tolist()
    [1.0, 0.0]
    """
    from tn_cluster.network.states.mps import mps_state

    ham = checked_hamiltonian(ham, "product_state")
    if not isinstance(determinant, str):
        raise InputError(
            f"product_state needs one determinant as a string like '2ab0', not {determinant!r}."
        )
    listed = Determinants(checked_digits(determinant, ham.norb), np.ones(1))
    return mps_state(bridge.block_mps_of(listed.expansion()), ham.orbitals)


def _terms_above(form: Form, partition: Partition, threshold: float) -> TPSVector:
    """The terms of the normalised state above `threshold`, over the clusters of `partition`."""
    # Reordering costs an MPS much, and a TPS vector only signs. So search in the order at hand.
    order_at_hand = tuple(partition[i] for i in bridge.order_along(partition, form.partition))
    tps = bridge.tps_vector_of(forms.as_block_mps(form, order_at_hand), threshold)
    if not len(tps.space):
        raise InputError(f"No term has a coefficient above the threshold {threshold}; lower it.")
    return bridge.in_cluster_order(tps, [order_at_hand.index(orbitals) for orbitals in partition])


def _source(state: object, ham: Hamiltonian | None, caller: str) -> PlainState:
    """Check and read a state or an FCI vector."""
    if not isinstance(state, np.ndarray):
        return forms.read(state, caller)
    if ham is None:
        raise InputError(f"{caller} needs ham= with an FCI vector, for its orbitals and electrons.")
    ham = checked_hamiltonian(ham, caller)
    shape = comb(ham.norb, ham.nelec[0]), comb(ham.norb, ham.nelec[1])
    if state.shape not in (shape, (prod(shape),)):
        raise InputError(
            f"The FCI vector has the shape {state.shape}; this Hamiltonian needs {shape}."
        )
    if not np.isfinite(state).all() or not state.any():
        raise InputError("The FCI vector is zero, or holds NaN or infinite numbers.")
    vector = np.asarray(state, np.result_type(state, float))
    return PlainState(regroup.from_fci(vector, ham.norb, ham.nelec), ham.orbitals)


def _target_partition(
    state: object, source: PlainState, clusters: Iterable[Iterable[int]] | None
) -> Partition:
    if clusters is not None:
        return checked_partition(clusters, source.norb)
    if isinstance(state, np.ndarray):
        return orbital_partition(source.norb)
    return source.form.partition
