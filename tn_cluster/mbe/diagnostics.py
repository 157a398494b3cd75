"""Whether the expansion is on the wanted state, and whether it can be trusted there."""

import warnings
from collections.abc import Sequence
from math import comb

import numpy as np

from tn_cluster.hamiltonian.momentum import lz_generator
from tn_cluster.hamiltonian.point_group import LINEAR
from tn_cluster.mbe.accuracy import LARGEST_SOLVER_ERROR
from tn_cluster.mbe.base import smallest_gap
from tn_cluster.mbe.inputs import MBEInputs, wrong_irrep_error
from tn_cluster.mbe.orders import Order
from tn_cluster.mbe.problem import MBEProblem, ObjectTuple
from tn_cluster.mbe.survey import DISTINCT, SMALLEST_WEIGHT, Survey, survey_low_states
from tn_cluster.runtime.errors import ConvergenceWarning
from tn_cluster.runtime.results.labels import StateLabel

_SMALLEST_ORBITAL_GAP = 0.01  # In hartree. Below it, a correlated base model breaks down.


class Diagnostics:
    """The checks of one run against a survey of the low states. The first that fails warns.

    If the survey held every orbital it is exact, and the final energy is compared with it. Mere
    signs of trouble, such as a small reference weight, then give no warning by themselves.
    """

    def __init__(
        self, inputs: MBEInputs, problem: MBEProblem, rotation: np.ndarray, e_base: float
    ) -> None:
        self._inputs = inputs
        self._problem = problem
        self._survey = _checked_survey(inputs, problem, rotation, e_base)
        self.is_trusted = True

    @property
    def label(self) -> StateLabel:
        """The spin and irrep of the state that the expansion follows."""
        survey = self._survey
        is_weak = not self.is_trusted and survey.reference_weight < SMALLEST_WEIGHT
        if is_weak and self._inputs.ham.groupname in LINEAR:
            return survey.label._replace(wfnsym=None)  # The determinant does not fix Λ.
        return survey.label

    def check_start(self) -> None:
        """Warn of a lower state, or of a reference determinant that is a poor start."""
        doubts = self._lower_state()
        if not self._survey.is_exact:
            doubts += self._weak_reference()
        self._warn(doubts)

    def check_tuples(self, strays: list[ObjectTuple]) -> None:
        """Warn if some tuples, the `strays`, were not on the state of the others."""
        if self._survey.is_exact or not strays:
            return
        doubt = (
            "its tuples are not all on one lowest state: that of the orbitals "
            f"{self._problem.virtuals(strays[0])} has a lower root, or another one than its subsets"
        )
        self._warn([doubt])

    def check_solver_error(self, error: float) -> None:
        """Warn if the errors of the tuples can add up to more than the method's accuracy."""
        if error > LARGEST_SOLVER_ERROR:
            doubt = f"the weights of its tuples can amplify their errors to {error:.1e} Eh"
            self._warn([doubt])

    def check_screening(self, orders: Sequence[Order], is_negligible: bool) -> None:
        """Warn if tuples were screened away, and all the electrons have one spin.

        No pair can then enter one orbital. So symmetry makes many increments vanish, although those
        of their supersets do not. `is_negligible` tells whether `tol` ended the expansion.
        """
        problem = self._problem
        n_alpha, n_beta = problem.nelec
        n_exact_in_base = 2 if problem.base.startswith("ccsd") else 1
        if n_beta or n_alpha <= n_exact_in_base:
            return
        counts = [len(order.tuples) for order in orders] + ([] if is_negligible else [0])
        if any(count < comb(len(problem.objects), k) for k, count in enumerate(counts)):
            doubt = (
                "all its electrons have one spin, and the screening can then drop large increments "
                "(give screening=0, or freeze fewer orbitals)"
            )
            self._warn([doubt])

    def check_end(self, energy: float) -> None:
        """Warn if the final total energy is not that of an exact survey."""
        excess = energy - self._inputs.ham.ecore - self._survey.energy
        allowed = 2 * DISTINCT + 3 * self._inputs.tol
        if not self._survey.is_exact or abs(excess) < allowed:
            return
        if excess > 0:
            doubt = f"it ends on an excited root or early: a state is {1e3 * excess:.0f} mEh lower"
        else:
            doubt = f"it ends {-1e3 * excess:.0f} mEh below the state that it follows"
        self._warn([doubt, *self._weak_reference()])

    def _lower_state(self) -> list[str]:
        gap = self._survey.gap
        if not gap < -DISTINCT:
            return []
        label = self._survey.lower_label._asdict()
        known = [f"{name}={value}" for name, value in label.items() if value is not None]
        return [
            f"it follows an excited state, and a lower one ({', '.join(known) or 'unlabelled'}) "
            f"lies about {-1e3 * gap:.0f} mEh below (give spin= or wfnsym= if this one is meant)"
        ]

    def _weak_reference(self) -> list[str]:
        doubts = []
        weight = self._survey.reference_weight
        if weight < SMALLEST_WEIGHT:
            doubts.append(
                "the reference's weight is small: against one other determinant it has only "
                f"{weight:.0%} of the lowest state, so the tuples may follow an excited root "
                "(put the antibonds in reference=)"
            )
        if self._problem.base != "hf":
            gap = smallest_gap(self._problem.fock_matrix, self._problem.nelec)
            if gap < _SMALLEST_ORBITAL_GAP:
                doubts.append(f"a denominator is near zero, since the orbital gap is {gap:.3f} Eh")
        return doubts

    def _warn(self, doubts: list[str]) -> None:
        """Give any doubts, which are clauses, to the caller of `mbe_fci` as one warning."""
        if doubts and self.is_trusted:
            self.is_trusted = False
            message = f"MBE-FCI cannot be trusted: {'; '.join(doubts)}. Use tpsci or dmrg."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _checked_survey(
    inputs: MBEInputs, problem: MBEProblem, rotation: np.ndarray, e_base: float
) -> Survey:
    """Survey the low states, and refuse a reference that leads to another Λ than is wanted."""
    ham = inputs.ham
    wanted = inputs.wanted
    group = None if ham.orbsym is None else ham._point_group
    if not sum(ham.nelec):
        vacuum = StateLabel(0, None if group is None else group.irrep(0))
        return Survey(energy=0.0, label=vacuum, reference_weight=1.0, is_exact=True)
    generator = lz_generator(ham)
    if generator is not None:
        generator = rotation.T @ generator @ rotation
    survey = survey_low_states(problem, wanted, e_base, group, generator)
    if wanted.momentum is not None and survey.label.wfnsym not in (None, wanted.wfnsym):
        raise wrong_irrep_error(survey.label.wfnsym, wanted)
    return survey
