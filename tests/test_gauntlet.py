"""A seeded sample of benchmarks/gauntlet: the plain calls on systems that nobody chose."""

import numpy as np
import pytest

from benchmarks.gauntlet.cache import solved
from benchmarks.gauntlet.exact import lowest_states
from benchmarks.gauntlet.trials import TRIALS
from tests.systems import fci_matrix
from tn_cluster import hubbard

SAMPLE = [0, 1, 32, 3, 24, 5, 26, 57, 8, 9]
"""Of the first draw: a quick one of each family."""

SLOW_TRIALS = ("cluster_mbe", "dmrg", "mbe_fci", "spin")


def test_lanczos_finds_every_member_of_a_degenerate_level():
    ham = hubbard([(i, (i + 1) % 6) for i in range(6)], 1.0, 4.0, nelec=5)
    expected = np.linalg.eigvalsh(fci_matrix(ham))[:5]
    assert expected[1] - expected[0] < 1e-10
    assert lowest_states(ham, 5).energies == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("number", SAMPLE)
def test_every_solver_is_right_or_says_why_not(number):
    known = solved(1, number)
    for name, trial in TRIALS.items():
        if trial.applies_to(known) and (name not in SLOW_TRIALS or number in SAMPLE[-4:]):
            outcome = trial.run(known)
            assert trial.is_acceptable(outcome), (name, known.system.name, outcome)
