import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tn_cluster.orbitals.honeycomb import honeycomb
from tn_cluster.runtime.errors import InputError


@pytest.mark.parametrize(
    ("name", "carbons", "hydrogens"),
    [
        ("biphenyl", 12, 10),
        ("triphenylene", 18, 12),
        ("dibenzopyrene", 24, 14),
        ("hexabenzocoronene", 42, 18),
        (4, 24, 14),
        (7, 42, 18),
        (10, 60, 22),
        (13, 78, 26),
        (19, 114, 30),
    ],
)
def test_each_molecule_has_its_formula_and_rings_in_runs_of_six(name, carbons, hydrogens):
    symbols, positions = zip(*honeycomb(name), strict=True)
    assert symbols == ("C",) * carbons + ("H",) * hydrogens
    distance = cdist(positions[:carbons], positions)
    to_carbon, to_hydrogen = np.isclose(distance, 1.40), np.isclose(distance, 1.08)
    assert ((to_carbon | to_hydrogen).sum(axis=1) == 3).all()
    assert all(to_carbon[i, i - i % 6 + (i + 1) % 6] for i in range(carbons))


@pytest.mark.parametrize(
    ("centres", "message"),
    [
        ([], "empty"),
        ([(0, 0), (0, 0)], "twice"),
        ([(0.5, 0)], "lattice"),
        ("benzol", "pairs"),
        (5, "13, 19"),
    ],
)
def test_bad_centres_are_refused(centres, message):
    with pytest.raises(InputError, match=message):
        honeycomb(centres)
