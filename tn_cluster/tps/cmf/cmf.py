"""The cluster mean field (cMF): the best single tensor product state.

`_lowest_mean_field` chooses the clusters, and `_mean_fields` holds the steps of the minimisation.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.hamiltonian.integrals import checked_hamiltonian, replaced, with_factors_if_large
from tn_cluster.hamiltonian.target import Target
from tn_cluster.orbitals.atomic import atomic_clusters
from tn_cluster.orbitals.clustering import bonded_clusters, find_clusters
from tn_cluster.orbitals.clusters import Clusters
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress, Step
from tn_cluster.tps.cmf import assignment
from tn_cluster.tps.cmf.refusal import no_product_error
from tn_cluster.tps.cmf.relax import Minimiser, Minimum
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.cmf.start import GivenClusters, GivenOccupations, first_product
from tn_cluster.tps.cmf.symmetry import keeps_point_group

_ATOMIC_MARGIN = 0.03
"""In hartree. A smaller gain does not make up for clusters that `find_clusters` did not show."""


class _CMFOptions(NamedTuple):
    """The arguments of `cmf` that have these names."""

    optimize_orbitals: bool = True
    spin_averaged: bool = False
    max_steps: int = 2000
    progbar: bool = False


def cmf(
    ham: Hamiltonian,
    clusters: Iterable[Iterable[int]] | None = None,
    occupations: Iterable[Sequence[int]] | None = None,
    *,
    spin: int | None = None,
    wfnsym: int | str | None = None,
    optimize_orbitals: bool = True,
    spin_averaged: bool = False,
    guess: CMFResult | None = None,
    max_steps: int = 2000,
    progbar: bool = False,
) -> CMFResult:
    r"""Find the cluster mean field: the lowest product of one many-electron state per cluster.

    Each cluster I is then in the ground state of its own Hamiltonian in the field of the others:

    $$
    F_I = H_I + \sum_{J \ne I} \langle 0_J|H_{IJ}|0_J \rangle
    $$

    See Jiménez-Hoyos and Scuseria, Phys. Rev. B 92, 085101. The result is a local minimum. It keeps
    the orbitals' `orbsym` and the start's spin-flip symmetry, and breaks others if that is lower.

    Parameters
    ----------
    ham : Hamiltonian
        The integrals and the number of electrons.
    clusters : list of lists of int, optional
        Every orbital in exactly one. By default those of `find_clusters`, whose result also
        brings its occupations and its localised orbitals. Where bonds are stretched, clusters of
        atomic orbitals take their place if the energy is then 30 mEh lower.
    occupations : list of (int, int), optional
        (nα, nβ) of each cluster. By default those of `find_clusters`, which makes open shells
        high-spin, or for plain lists their rounded Hartree–Fock populations.
    spin : int, optional
        2S. The field is then spin-averaged, and the clusters' spins are chosen to make it.
    wfnsym : int or str, optional
        The irrep, by PySCF's name or number; by default `ham.wfnsym`, which "any" lifts. With it or
        with `spin`, the clusters' irreps are chosen too, and the occupations unless they are given.
    optimize_orbitals : bool
        Also rotate orbitals between clusters.
    spin_averaged : bool
        Give both spins the same field, so that cluster states are eigenstates of S². This is the
        restricted open-shell cMF. `.energy` is still the expectation value of H.
    guess : CMFResult, optional
        Start from its clusters, occupations, rotation and cluster states.
    max_steps : int
        The most quasi-Newton steps.
    progbar : bool
        Show progress.

    Returns
    -------
    CMFResult
        If `max_steps` is too few, with a warning and `.converged` False.

    Raises
    ------
    InputError
        If the clusters are no partition of the orbitals, the occupations do not fit, or no single
        product has the spin and irrep.
    MemoryBudgetError
        If a cluster is too large.

    Examples
    --------
    Two Hubbard dimers. In fixed orbitals the hopping between them adds nothing, so the energy is
    that of two isolated dimers, 2 (1 − √5):

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], [1.0, 0.2, 1.0], u=2.0, nelec=4)
    >>> ref = tnc.cmf(ham, [[0, 1], [2, 3]], optimize_orbitals=False)
    >>> print(f"{ref.energy:.4f}", ref.occupations)
    -2.4721 ((1, 1), (1, 1))
    """
    ham = checked_hamiltonian(ham, "cmf")
    max_steps = count("max_steps", max_steps, 1)
    target = Target.of(ham, spin, wfnsym)
    _check_guess(guess, ham)
    options = _CMFOptions(bool(optimize_orbitals), bool(spin_averaged), max_steps, progbar)
    with threaded():
        result = _lowest_mean_field(ham, clusters, occupations, guess, target, options)
    if not result.converged:
        message = f"cMF did not converge in {len(result.history) - 1} steps; raise max_steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _lowest_mean_field(
    ham: Hamiltonian,
    clusters: GivenClusters | None,
    occupations: GivenOccupations | None,
    guess: CMFResult | None,
    target: Target,
    options: _CMFOptions,
) -> CMFResult:
    """Choose the clusters unless they are given, and find their lowest product of the target."""
    chooses_clusters = clusters is None and guess is None
    if options.optimize_orbitals:
        ham = with_factors_if_large(ham)

    # Minimise the energy of one product state, and take the lowest of the wanted spin and irrep.
    are_settled = False
    if chooses_clusters and target.wfnsym is not None:
        candidates = _in_symmetry_orbitals(ham, occupations, target, options)
    elif chooses_clusters:
        automatic = _automatic_clusters(ham, target, keep_symmetry=False)
        are_settled = automatic._n_unpaired > 0 or automatic._are_fragments
        candidates = _mean_fields(ham, automatic, occupations, None, target, options)
    else:
        candidates = _mean_fields(ham, clusters, occupations, guess, target, options)
    result = next((candidate for candidate in candidates if _is_wanted(candidate, target)), None)
    if result is None:
        raise no_product_error(ham, target, clusters is not None, occupations is not None)

    # Where bonds are stretched, atoms can be far better clusters than bonds.
    may_change_clusters = chooses_clusters and occupations is None and not are_settled
    if may_change_clusters and target.wfnsym is None and options.optimize_orbitals:
        result = _atomic_if_far_lower(ham, result, target, options)
    if chooses_clusters:
        result = replace(result, _has_automatic_clusters=True)
    return result


def _automatic_clusters(ham: Hamiltonian, target: Target, keep_symmetry: bool) -> Clusters:
    """Find clusters, of which one product can have the wanted spin.

    A product of magnetic centres has a pure spin only if they are all aligned.
    """
    clusters = find_clusters(ham, keep_symmetry=keep_symmetry)
    n_alpha, n_beta = ham.nelec
    if target.spin is None or clusters._n_unpaired in (0, abs(n_alpha - n_beta)):
        return clusters
    with threaded():
        densities = hartree_fock.mean_field_densities(ham)
        return bonded_clusters(ham, densities, keep_symmetry=keep_symmetry)


def _mean_fields(
    ham: Hamiltonian,
    clusters: GivenClusters | None,
    occupations: GivenOccupations | None,
    guess: CMFResult | None,
    target: Target,
    options: _CMFOptions,
) -> Iterator[CMFResult]:
    """Yield the minima of the energy that may be the target, lowest first."""
    with threaded(), Progress("cMF", options.progbar) as progress:
        # 1. Put each cluster in its ground state, in the field of evenly spread electrons.
        spin_averaged = options.spin_averaged or target.spin is not None
        start = first_product(ham, clusters, occupations, guess, spin_averaged)
        move_orbitals = options.optimize_orbitals and len(start.vectors) > 1
        minimiser = Minimiser(move_orbitals, options.max_steps, progress)
        minimiser.record(start, start.energy)

        # A guess of the wanted spin and irrep keeps those of its clusters.
        irrep = target.label if keeps_point_group(start.frame) else None
        is_constrained = irrep is not None or target.spin is not None
        held_guess = None
        if is_constrained and guess is not None:
            held_guess = assignment.held_as_it_is(start, irrep, target.spin)

        # 2. Minimise the energy over the cluster states, and the rotations between clusters.
        minima = [minimiser.relaxed(held_guess or start)]

        # 3. For a wanted spin or irrep, find the best way to share it out among the clusters.
        if is_constrained and held_guess is None:
            move_electrons = occupations is None
            minima = assignment.lowest_products(
                minima[0].product, irrep, target.spin, move_electrons, minimiser.relaxed
            )

    is_automatic = clusters is None and (guess is None or guess._has_automatic_clusters)
    for minimum in minima:
        rotation = (minimum.product if move_orbitals else start).frame.rotation
        result = _as_result(minimum, rotation, target, progress.history, is_automatic)
        if len(minima) > 1:  # The history ends with the last candidate, which may not be this one.
            last_step = replace(result.history[-1], stage="lowest candidate", energy=result.energy)
            result = replace(result, history=(*result.history, last_step))
        yield result


def symmetric_reference(ham: Hamiltonian, target: Target) -> CMFResult:
    """Find a mean field over automatic clusters whose orbitals keep the point group, if any.

    It is the lowest product of the irrep `target.label`, whatever its spin and Λ. A cluster's state
    is then the lowest of its own irrep, and may not be the lowest of its sector.
    """
    any_spin = replace(target, spin=None)
    return next(_in_symmetry_orbitals(ham, None, any_spin, _CMFOptions()))


def _in_symmetry_orbitals(
    ham: Hamiltonian, occupations: GivenOccupations | None, target: Target, options: _CMFOptions
) -> Iterator[CMFResult]:
    """Yield the mean fields over automatic clusters that keep the point group, lowest first."""
    group = ham._point_group
    adaptation = np.eye(ham.norb)
    if ham.orbsym is None and group is not None:  # The given orbitals mix irreps.
        adaptation = group.orbitals
        ham = replaced(ham.rotated(adaptation), orbsym=group.labels)
    clusters = _automatic_clusters(ham, target, keep_symmetry=True)
    for result in _mean_fields(ham, clusters, occupations, None, target, options):
        yield replace(result, rotation=adaptation @ result.rotation, _has_automatic_clusters=True)


def _atomic_if_far_lower(
    ham: Hamiltonian, result: CMFResult, target: Target, options: _CMFOptions
) -> CMFResult:
    """Return the mean field over clusters of atomic orbitals if it is far below `result`."""
    clusters = atomic_clusters(ham) if len(result.clusters) > 1 else None
    if not clusters:
        return result
    for atomic in _mean_fields(ham, clusters, None, None, target, options):
        is_far_lower = atomic.energy < result.energy - _ATOMIC_MARGIN
        if atomic.converged and is_far_lower and _is_wanted(atomic, target):
            return atomic
    return result


def _as_result(
    minimum: Minimum,
    rotation: np.ndarray,
    target: Target,
    history: tuple[Step, ...],
    is_automatic: bool,
) -> CMFResult:
    """Transform the integrals to the final orbitals, the columns of `rotation`."""
    product = minimum.product
    ham = product.frame.ham
    with threaded():
        energy = product.expectation + ham.ecore
        if not np.array_equal(rotation, np.eye(ham.norb)):
            ham = ham.rotated(rotation)
    if ham.wfnsym is not target.wfnsym:  # Solvers on the result take its irrep.
        ham = replaced(ham, wfnsym=target.wfnsym)
    return CMFResult(
        energy=energy,
        converged=minimum.converged,
        history=history,
        hamiltonian=ham,
        rotation=rotation,
        clusters=product.frame.partition,
        occupations=product.frame.fock,
        vectors=tuple(_with_positive_lead(vector) for vector in product.vectors),
        densities=tuple(product.densities),
        _has_automatic_clusters=is_automatic,
        _asked_spin=target.spin,
    )


def _with_positive_lead(vector: np.ndarray) -> np.ndarray:
    return vector * np.sign(vector[np.abs(vector).argmax()])


def _is_wanted(result: CMFResult, target: Target) -> bool:
    """Whether a mean field has the irrep of `target`.

    The minimisation holds spins and D2h irreps. Λ, and an irrep in orbitals that mix irreps, have
    to be measured.
    """
    was_held = target.momentum is None and result.hamiltonian.orbsym is not None
    return target.wfnsym is None or was_held or result.wfnsym == target.wfnsym


def _check_guess(guess: object, ham: Hamiltonian) -> None:
    if guess is None:
        return
    if not isinstance(guess, CMFResult) or guess.hamiltonian.norb != ham.norb:
        raise InputError("guess must be a cMF result with as many orbitals as the Hamiltonian.")
