"""xyz files as people save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tn_cluster as tnc

NUMBERS = {"H": 1, "C": 6, "Cl": 17, "Cr": 24}
atoms = st.tuples(st.sampled_from(list(NUMBERS)), st.tuples(*[st.floats(-50, 50)] * 3))
styles = st.sampled_from([str, str.upper, str.lower, lambda s: str(NUMBERS[s]), lambda s: s + "12"])


@given(
    st.lists(atoms, min_size=1, max_size=5),
    styles,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from([None, "", "3", "Å, energy = -1.5"]),
    st.sampled_from(["", " 0.25 x"]),
    st.integers(0, 3),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path, molecule, style, encoding, end, gap, comment, extra, blanks
):
    lines = [] if comment is None else [f" {len(molecule)} ", comment]
    lines += [gap.join([style(name), *map(repr, place)]) + extra for name, place in molecule]
    (tmp_path / "a.xyz").write_bytes((end.join(lines) + end * blanks).encode(encoding))
    assert tnc.read_xyz(tmp_path / "a.xyz") == molecule


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("2\n\nH 0 0 0\n", "should have 2 atoms"),
        ("1\n\nQq 0 0 0\n", "line 3: 'Qq' is no element"),
        ("1\n\nH 0 0\n", "three finite"),
        ("1\n\nH 0 0 1,5\n", "decimal points"),
        ("1\n\nH 0 0 nan\n", "three finite"),
        ("1\n\nH 0 0 0\n1\n\nH 0 0 1\n", "line 4: more follows"),
        pytest.param(" " * 2**21, "larger than 1 MiB", id="large"),
    ],
)
def test_bad_files_are_refused_by_line(tmp_path, text, message):
    (tmp_path / "a.xyz").write_text(text)
    with pytest.raises(tnc.InputError, match=message):
        tnc.read_xyz(tmp_path / "a.xyz")
