"""The limit of a series of ever more accurate results."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Protocol, cast

import numpy as np

from tn_cluster.analysis.sameness import label_difference
from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.fit import Extrapolation, Point, fitted
from tn_cluster.runtime.results.labels import StateLabel
from tn_cluster.runtime.results.result import Result


class _Extrapolable(Protocol):
    """A result that has a measure of its distance from the limit."""

    def _point(self, root: int) -> Point: ...


def extrapolate(
    results: Iterable[Result], *, root: int = 0, correction: str | None = None
) -> Extrapolation:
    r"""Extrapolate a series of TPSCI or MPS energies to the exact limit, along a straight line.

    $$
    E(x) = E_0 + s x
    $$

    For TPSCI, x is the size of the PT2 correction, and E includes that correction. For an MPS, x
    is the discarded weight. Each point is weighted by 1/x.

    The error is a fifth of the distance from the best point (Olivares-Amaya et al., J. Chem. Phys.
    142, 034102), or the standard error of the fit if that is larger. It is an estimate, no bound.

    Parameters
    ----------
    results : list of results
        Two or more from one method, that differ only in `eps` or in `bond_dim`.
    root : int
        Which of several roots.
    correction : str, optional
        For MRCISD or MRCISDT: add this one of the `corrections` to each energy, such as "pople".

    Returns
    -------
    Extrapolation
        Its `.energy` is E₀.

    Raises
    ------
    InputError
        For too few points, or results with different Hamiltonians, methods, cluster bases, spins
        or irreps.

    Examples
    --------
    The FCI energy of this Hubbard chain is −2.0796.

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=[1.0, 0.5, 1.0], u=3.0, nelec=4)
    >>> ref = tnc.cmf(ham, [[0, 1], [2, 3]])
    >>> limit = tnc.extrapolate([tnc.tpsci(ref, eps=eps) for eps in (1e-5, 1e-7)])
    >>> round(limit.energy, 4)
    -2.0796
    """
    root = checks.count("root", root)
    series = _checked_series(results, root)
    points = [cast(_Extrapolable, result)._point(root) for result in series]
    if correction is not None:
        points = [
            point._replace(energy=point.energy + _correction(result, correction, root))
            for point, result in zip(points, series, strict=True)
        ]
    _require_same_settings(points)
    labels = [result._state_labels[root] for result in series]
    _require_same_state(labels)

    distances = np.array([point.distance for point in points])
    energies = np.array([point.energy for point in points])
    line = fitted(points[0].measure, distances, energies)
    best_label = labels[int(distances.argmin())]
    return replace(line, spin=best_label.spin, wfnsym=best_label.wfnsym)


def _correction(result: Result, name: str, root: int) -> float:
    corrections = result._corrections(root) if hasattr(result, "_corrections") else {}
    if not corrections:
        raise InputError('correction is for the results of mrci with variant "cisd" or "cisdt".')
    return corrections[checks.choice("correction", name, tuple(corrections))]


def _checked_series(results: object, root: int) -> list[Result]:
    series = list(results) if isinstance(results, Iterable) else [results]
    for result in series:
        if not isinstance(result, Result) or not hasattr(result, "_point"):
            refusal = f"extrapolate needs TPSCI or MPS results, not a {type(result).__name__}."
            reason = getattr(result, "_why_not_extrapolated", "")
            raise InputError(f"{refusal} {reason}".rstrip())
        n_roots = len(result.energies) if hasattr(result, "energies") else 1
        if root >= n_roots:
            raise InputError(f"root is {root}, but a result has fewer roots.")
    if len(series) < 2:
        raise InputError("Too few points: extrapolate needs two or more results.")
    if len({type(result) for result in series}) > 1:
        raise InputError("The results come from different methods; extrapolate each on its own.")
    return cast(list[Result], series)


def _require_same_settings(points: Sequence[Point]) -> None:
    for name, setting in points[0].series.items():
        if any(point.series[name] != setting for point in points):
            raise InputError(f"The results have different {name}, so they do not lie on one line.")


def _require_same_state(labels: Sequence[StateLabel]) -> None:
    for first, second in combinations(labels, 2):
        difference = label_difference(first, second)
        if difference is not None:
            raise InputError(
                f"The results are different states ({difference}), so they do not lie on one "
                "line. Give every run the same spin= and wfnsym=."
            )
