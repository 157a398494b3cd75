"""The checked options of `tpsci`."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tn_cluster.clusters.sigma.denominators import PARTITIONINGS
from tn_cluster.runtime.checks import choice, count, is_integer, threshold
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine.executors import checked_executor
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.truncation import Truncation

DEFAULT_EPS = 1e-6

_FIRST_EPS_OF_TOLERANCE = 2e-5
_BOOTSTRAP_OF_TOLERANCE = 10.0
"""A run to a tolerance starts loose already, and rotates again as it tightens."""

_LOOSEST_GROWTH = 1e-4
_TIGHTEST_GROWTH = 1e-16
_EPS_PER_TOLERANCE = 1e-3

_FEWEST_SAMPLES = 500
"""Fewer give error bars that are too small."""


@dataclass(frozen=True, kw_only=True)
class TPSCIOptions:
    """How a TPSCI call selects, rotates and perturbs. `tpsci` documents each option."""

    thresholds: Thresholds  # The final ones; with a tolerance, those that tightening starts from.
    tolerance: float | None
    pt2: str | None
    n_rotations: int | None  # None asks for as many as make the energy steady.
    bootstrap: float
    pt2_samples: int | None
    seed: int | None
    executor: Executor | None

    @classmethod
    def checked(
        cls,
        *,
        eps: object,
        eps_search: object,
        eps_screen: object,
        tolerance: object,
        pt2: object,
        tucker: int | str,
        bootstrap: object,
        pt2_samples: object,
        seed: int | None,
        executor: object,
    ) -> Self:
        """Check the user's arguments, and fill in the defaults."""
        if eps is None:
            eps = DEFAULT_EPS if tolerance is None else _FIRST_EPS_OF_TOLERANCE
        thresholds = Thresholds.of(eps, eps_search, eps_screen)
        partitioning = choice("pt2", pt2, (*PARTITIONINGS, None))
        bootstrap_factor = _checked_bootstrap(bootstrap)
        n_rotations = _checked_rotations(tucker)
        largest_error = None if tolerance is None else threshold("tolerance", tolerance)
        if largest_error is not None:
            if largest_error == 0 or partitioning is None:
                raise InputError("tolerance must be above zero, and needs pt2 to extrapolate in.")
            bootstrap_factor = _BOOTSTRAP_OF_TOLERANCE
            n_rotations = 1 if n_rotations is None else n_rotations
        n_samples = None
        if pt2_samples is not None:
            n_samples = count("pt2_samples", pt2_samples, _FEWEST_SAMPLES)
        return cls(
            thresholds=thresholds,
            tolerance=largest_error,
            pt2=partitioning,
            n_rotations=n_rotations,
            bootstrap=bootstrap_factor,
            pt2_samples=n_samples,
            seed=count("seed", seed) if seed else seed,
            executor=checked_executor(executor),
        )

    @property
    def partitioning(self) -> str:
        """The denominators of the selection, which needs some even if there is no correction."""
        return self.pt2 or "mp"

    def without_rotations(self) -> Self:
        """The same options for a run that keeps its cluster states."""
        return replace(self, n_rotations=0)

    def thresholds_of_growth(self, is_cut: bool) -> list[Thresholds]:
        """Do as `thresholds_of_runs` for bases that grow: in steps of ten, from a loose start.

        A basis that `is_cut` afterwards grows no more, so it must suit the tolerance already.
        """
        final = self.thresholds
        if is_cut and self.tolerance is not None:
            final = final.loosened(min(_EPS_PER_TOLERANCE * self.tolerance / final.select, 1))
        eps = max(final.select, _TIGHTEST_GROWTH)
        loosest = max(self.bootstrap * eps, _LOOSEST_GROWTH)
        n_steps = max(round(np.log10(loosest / eps)), self.n_rotations or 1)
        loose = np.geomspace(loosest, eps, n_steps + 1)[:-1].tolist()
        return [*map(Thresholds.of, loose), final]

    def thresholds_of_runs(self) -> list[Thresholds]:
        """List the thresholds of the first run, and of the run after each Tucker rotation.

        ε falls by equal factors, from `bootstrap` times its final value. Self-consistent rotations
        all use the first thresholds, and only the final run uses the second.
        """
        if self.n_rotations is None:
            return [self.thresholds.loosened(self.bootstrap), self.thresholds]
        factors = np.geomspace(1, self.bootstrap, self.n_rotations + 1)[::-1]
        return [self.thresholds.loosened(factor) for factor in factors.tolist()]


def _checked_bootstrap(bootstrap: object) -> float:
    factor = threshold("bootstrap", bootstrap)
    if factor < 1:
        raise InputError(f"bootstrap is {bootstrap}; it loosens eps, so it must be 1 or more.")
    return factor


def _checked_rotations(tucker: int | str) -> int | None:
    """Return the number of Tucker rotations, or None for "converge"."""
    if isinstance(tucker, str) and tucker.lower() == "converge":
        return None
    if not is_integer(tucker) or int(tucker) < 0:
        raise InputError(f'tucker must be a number of rotations or "converge", not {tucker!r}.')
    return int(tucker)


def checked_growth(
    grow: object, options: TPSCIOptions, truncation: Truncation | None
) -> tuple[bool | None, Truncation | None]:
    """Return whether the bases are asked to grow, and the truncation that goes with that."""
    if grow is not None and not isinstance(grow, bool | np.bool_):
        raise InputError(f"grow must be True, False or None, not {grow!r}.")
    if not grow:
        return (None if grow is None and options.n_rotations != 0 else False), truncation
    if options.n_rotations == 0:
        raise InputError("The bases grow in the Tucker rotations, so grow=True needs tucker > 0.")
    if truncation is None:
        return True, None
    if truncation != Truncation(truncation.max_states, None, None, None):
        raise InputError("The only limit that a grown basis takes is max_states.")
    return True, replace(truncation, grown=True)
