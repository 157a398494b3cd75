"""Full CI as a many-body expansion in virtual orbitals: the steps of the method."""

import itertools
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.mbe.accuracy import error_of_sum
from tn_cluster.mbe.diagnostics import Diagnostics
from tn_cluster.mbe.engine import Engine, RunState
from tn_cluster.mbe.inputs import checked_inputs
from tn_cluster.mbe.natural_orbitals import natural_orbitals
from tn_cluster.mbe.orders import ORDER_ZERO, Order
from tn_cluster.mbe.problem import MBEProblem
from tn_cluster.mbe.result import MBEResult
from tn_cluster.mbe.screening import (
    INITIAL_THRESHOLD,
    UNSCREENED_ORDERS,
    is_last_order,
    screened_children,
)
from tn_cluster.runtime.errors import ConvergenceWarning
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.storage.checkpoint import Checkpoint

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF


def mbe_fci(
    ham: "Hamiltonian | SCF",
    base: str = "ccsd",
    *,
    spin: int | None = None,
    wfnsym: int | str | None = None,
    relaxation: float = 2.0,
    max_order: int | None = None,
    executor: Executor | None = None,
    screening: float = INITIAL_THRESHOLD,
    tol: float = 0.0,
    frozen: int = 0,
    reference: Iterable[int] = (),
    clusters: int | Iterable[Iterable[int]] = 1,
    target: str = "energy",
    checkpoint: str | os.PathLike[str] | None = None,
    progbar: bool = False,
) -> MBEResult:
    r"""Compute the FCI energy as a many-body expansion over tuples of virtual orbitals.

    $$
    E = E_{HF} + E_{base} + \sum_a \epsilon_a + \sum_{a<b} \Delta\epsilon_{ab}
        + \sum_{a<b<c} \Delta\epsilon_{abc} + \dots
    $$

    A tuple's ε is its FCI energy minus that of the base model, in all the occupied orbitals and
    the tuple's virtual ones. Its increment Δε is ε less the increments of all its subsets.

    Every tuple up to order 3 is solved. Past that, a tuple of order k + 1 is screened away unless
    each of its subsets of order k that holds its last orbital has |Δε| > T aᵏ⁻¹ (Eriksen,
    Lipparini and Gauss, J. Phys. Chem. Lett. 8, 4633, eqs. 1 to 5).

    Parameters
    ----------
    ham : Hamiltonian, or a PySCF RHF or ROHF object
        With the doubly occupied orbitals first, then the open shells.
    base : {"hf", "mp2", "ccsd", "ccsd(t)"}
        The base model. All but the first use their natural virtual orbitals.
    spin : int, optional
        2S, which the reference determinant must have. Lower states of other spins then give no
        warning.
    wfnsym : int or str, optional
        The irrep, likewise. By default `ham.wfnsym`, which "any" lifts.
    relaxation : float
        The factor a ≥ 1, by which the screening threshold grows with each order.
    max_order : int, optional
        Stop at this order. The result is then not marked converged, unless no tuple was left.
    executor : concurrent.futures.Executor or dask Client, optional
        Where the tuples are solved. By default on the local cores.
    screening : float
        The threshold T at order 1, in hartree. Zero keeps every tuple.
    tol : float
        Also stop when an order past the third changes the energy by less than this. The paper's
        energies are converged to 3.8e-5.
    frozen : int
        The number of core orbitals of an SCF object to freeze.
    reference : list of int
        Virtual orbitals that are in every tuple, as a stretched bond's antibond should be.
    clusters : int or list of lists of int
        The objects of the expansion: runs of this many virtual orbitals, or these lists of them.
    target : {"energy", "dipole"}
        With "dipole", the dipole moment is expanded beside the energy. Its base is always the
        reference determinant.
    checkpoint : path, optional
        Finished tuples are saved here, and a run resumes from the file if it exists.
    progbar : bool
        Show the order, its tuples and the time left.

    Returns
    -------
    MBEResult
        A lower state, a small reference weight, a denominator near zero, or tuples on different
        states give a warning as soon as they show, and `.converged` is False.

    Raises
    ------
    InputError
        If the reference determinant has another spin or irrep than is asked for, or a correlated
        base is given orbitals that are no SCF solution.
    SolverError
        If the base model does not converge, or a tuple does not at a second try. It is named.
    MemoryBudgetError
        If one tuple's FCI, or the list of an order's tuples, would not fit.

    Examples
    --------
    Lithium hydride in a minimal basis has four virtual orbitals.

    >>> import tn_cluster as tnc
    >>> from pyscf import fci, gto
    >>> mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0).RHF().run()
    >>> result = tnc.mbe_fci(mf, "mp2", screening=0)
    >>> result.tuples.tolist()
    [4, 6, 4, 1]
    >>> print(f"{result.energy:.6f} {fci.FCI(mf).kernel()[0]:.6f}")
    -7.882324 -7.882324
    """
    inputs = checked_inputs(
        ham,
        base=base,
        spin=spin,
        wfnsym=wfnsym,
        relaxation=relaxation,
        max_order=max_order,
        executor=executor,
        screening=screening,
        tol=tol,
        frozen=frozen,
        reference=reference,
        clusters=clusters,
        target=target,
    )
    store = Checkpoint(checkpoint, "mbe_fci", inputs.checkpoint_settings())

    with threaded(), Progress("MBE-FCI", progbar) as progress:
        # 1. Solve the base model for the whole system, and take its natural virtual orbitals.
        run: RunState | None = store.read()
        if run is None:
            progress.announce(f"{inputs.base} for the whole system")
            e_base, rotation = natural_orbitals(inputs.ham, inputs.base, inputs.reference)
            run = RunState(e_base=e_base, rotation=rotation, orders=[], values=None)
        problem = MBEProblem.of(inputs, run["rotation"])
        e_hf = problem.e_hf + inputs.ham.ecore
        energy = e_hf + run["e_base"]

        # 2. Check that the reference determinant leads to the state that is wanted.
        progress.announce("the low states of every spin and irrep")
        diagnostics = Diagnostics(inputs, problem, run["rotation"], run["e_base"])
        diagnostics.check_start()

        orders: list[Order] = []
        tuples = ORDER_ZERO
        n_objects = len(inputs.objects)
        with Engine(problem, inputs.screening, run, inputs.executor, store, progress) as engine:
            for k in itertools.count():
                # 3. Solve each tuple of order k, and subtract its subsets' increments (eq. 2).
                order = engine.solve_order(tuples)
                orders.append(order)
                diagnostics.check_tuples(engine.strays)

                # 4. Add the increments to the energy (eq. 1).
                energy += order.energy
                progress.record(f"order {k}", energy)

                # 5. Stop, or screen the tuples of the next order (eqs. 3 to 5).
                is_negligible = k > UNSCREENED_ORDERS and abs(order.energy) < inputs.tol
                converged = is_negligible or is_last_order(order, inputs.screening, n_objects)
                if converged or k == inputs.max_order:
                    break
                tuples = screened_children(order, inputs.screening, n_objects)

    # 6. Bound what the tuples' solvers leave in the sum.
    members = tuple(order.tuples for order in orders)
    solver_error = error_of_sum(members, engine.errors, n_objects)
    diagnostics.check_solver_error(solver_error)

    if converged:
        diagnostics.check_screening(orders, is_negligible)
        diagnostics.check_end(energy)
    else:
        warnings.warn(
            f"MBE-FCI stopped at max_order={max_order}, where the energy changed by "
            f"{order.energy:.1e}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return MBEResult(
        energy=energy,
        converged=converged and diagnostics.is_trusted,
        history=progress.history,
        base=inputs.base,
        e_hf=e_hf,
        e_base=run["e_base"],
        rotation=run["rotation"],
        objects=inputs.objects,
        solver_error=solver_error,
        _known_labels=(diagnostics.label,),
        _members=members,
        _increments=tuple(order.increments for order in orders),
        _dipole_constant=inputs.dipole_constant,
    )
