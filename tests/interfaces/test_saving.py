"""Stored files open whole, and runs resume from them."""

import shutil
from functools import cache
from pathlib import Path

import h5py
import pytest
from pyscf import fci, gto

import tn_cluster as tnc
from tests.stored.make import ATOMS
from tests.systems import H6_PAIRS, fci_roots, h6, h8, irregular_hydrogens
from tn_cluster.runtime.results.progress import Progress

STORED = sorted(Path(__file__).parent.parent.glob("stored/format*/*.h5"))
EXACT = (
    "tpsci",
    "spin_tpsci",
    "dmrg",
    "cluster_dmrg",
    "srcas",
    "mbe",
    "cluster_mbe",
    "tucker_state",
)


@cache
def exact():
    return fci.FCI(gto.M(atom=ATOMS, basis="sto-3g", verbose=0).RHF().run()).kernel()[0]


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_stored_file_opens_and_survives_another_save(path, tmp_path):
    value, ham = tnc.load(path), tnc.load(path.with_name("hamiltonian.h5"))
    tnc.save(tmp_path / "again.h5", value)
    again = tnc.load(tmp_path / "again.h5")
    assert type(again) is type(value) and repr(again) == repr(value)
    if path.stem == "mcpdft":
        assert again.e_wavefunction == pytest.approx(exact(), abs=1e-8)
        return
    energy = (
        tnc.expectation(ham, again)
        if path.stem.endswith("state")
        else getattr(again, "energy", exact())
    )
    assert energy == pytest.approx(exact(), abs=1e-8 if path.stem in EXACT else 0.01)
    if hasattr(type(again), "state") and path.stem != "mrpt":
        assert tnc.expectation(again.hamiltonian, again.state) == pytest.approx(energy, abs=1e-8)
        assert (again.spin, again.wfnsym) == (0, None)


@pytest.mark.parametrize("path", sorted(STORED[0].parent.parent.glob("spectrum*.h5")))
def test_a_stored_spectrum_opens(path):
    spectrum = tnc.load(path)
    assert spectrum.gaps == pytest.approx([0, 13**0.5 - 3, 2], abs=1e-9)  # Two Hubbard dimers'.
    assert spectrum.roots()["leading state"].tolist() == ["S0", "T1[0]", "T1[1]"]
    assert tnc.spin_square(spectrum.states[2]) == pytest.approx(2)


@pytest.mark.parametrize("path", sorted(STORED[0].parent.parent.glob("ladder*.h5")))
def test_a_stored_ladder_opens(path):
    ladder = tnc.load(path)
    assert ladder.gaps == pytest.approx([0, 17**0.5 - 4], abs=1e-9)  # The Hubbard dimer's.
    assert [tnc.spin_square(state) for state in ladder.states] == pytest.approx([0, 2], abs=1e-10)
    assert ladder.couplings[0, 1] == pytest.approx(-13509.3, abs=0.1)


def test_a_symmetric_checkpoint_of_format_1_keeps_its_irreps_and_resumes(tmp_path):
    """Written by d133344 with tpsci(cmf(ham, [[0, 3], [1, 2]]), 1e-3, checkpoint=...)."""
    mf = gto.M(atom="H 0 0 0; H 0 0 1.5", basis="6-31g", symmetry="D2h", verbose=0).RHF().run()
    path = shutil.copy(STORED[0].parent.parent / "checkpoints1" / "tpsci.h5", tmp_path)
    saved = tnc.load(path)
    assert (saved.spin, saved.wfnsym, saved.hamiltonian.orbsym) == (0, 0, (0, 5, 5, 0))
    result = tnc.tpsci(saved.reference, 0.0, checkpoint=path)
    assert result.history[0].stage == "restart"
    assert result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-8)


def test_bad_files_are_refused_by_name(tmp_path):
    whole = STORED[0].read_bytes()
    for name, data in {"cut": whole[: len(whole) // 2], "text": b"hello", "newer": whole}.items():
        (tmp_path / name).write_bytes(data)
    with (
        h5py.File(tmp_path / "newer", "a") as newer,
        h5py.File(tmp_path / "foreign", "w") as foreign,
    ):
        newer.attrs["version"], foreign["x"] = 99, [1]
    messages = {
        "cut": "cut off",
        "text": "not an HDF5",
        "newer": "newer format 99",
        "foreign": "another program",
        "none": "no file",
    }
    for name, message in messages.items():
        with pytest.raises(tnc.InputError, match=message):
            tnc.load(tmp_path / name)


@pytest.mark.quick
def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    tnc.save(tmp_path / "a.h5", h8())

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(h5py.File, "create_dataset", full)
    with pytest.raises(OSError, match="No space"):
        tnc.save(tmp_path / "a.h5", irregular_hydrogens(2))
    assert tnc.load(tmp_path / "a.h5").norb == 8 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: tnc.tpsci(tnc.cmf(h6(), H6_PAIRS), 1e-13, **options),
        lambda **options: tnc.dmrg(h6(), 100, **options),
        lambda **options: tnc.dmrg(h6(), 256, clusters=H6_PAIRS, **options),
    ],
)
def test_an_interrupted_run_resumes(solve, tmp_path, monkeypatch):
    path, record = tmp_path / "run.h5", Progress.record

    def interrupted(self, *args):
        if path.exists():
            raise KeyboardInterrupt
        record(self, *args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "record", interrupted)
        solve(checkpoint=path)
    saved = tnc.load(path)
    result = solve(checkpoint=path)
    assert not saved.converged and result.history[0].energy <= saved.energy + 1e-7
    (exact,), _ = fci_roots(h6())
    assert tnc.load(path).energy == result.energy == pytest.approx(exact, abs=1e-8)
    with pytest.raises(tnc.InputError, match="from a run with other"):
        tnc.dmrg(irregular_hydrogens(4), checkpoint=path)
