"""The eigensolvers stop at the first NaN."""

import numpy as np
import pytest

import tn_cluster as tnc
from tn_cluster.runtime.davidson import guided_roots, lowest_roots


def test_a_nan_is_a_solver_error():
    diagonal, start = np.arange(5.0), np.ones((1, 5))
    with pytest.raises(tnc.SolverError, match="H times a vector"):
        lowest_roots(lambda v: v * np.nan, diagonal, start, 1e-6)
    with pytest.raises(tnc.SolverError, match="diagonal"):
        lowest_roots(lambda v: v * diagonal, diagonal * np.nan, start, 1e-6)
    with pytest.raises(tnc.SolverError, match="H times a vector"):
        guided_roots(lambda v: v * np.nan, lambda v: v * diagonal, diagonal, start, 1e-6)
