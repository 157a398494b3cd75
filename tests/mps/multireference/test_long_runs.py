"""Checkpoints, the expected memory and disk, operators on disk, and bad launchers."""

import logging
import shutil
from functools import cache

import psutil
import pytest

import tn_cluster as tnc
from tests.mps.checks import hartree_fock_hydrogens, on_step
from tn_cluster.interfaces.cli import main
from tn_cluster.mps.block2 import child, cost
from tn_cluster.mps.long_runs import resources

CASES = {
    "two roots": (tnc.mrci, {"variant": "cisd", "nroots": 2}),
    "acpf": (tnc.mrci, {"variant": "acpf"}),
    "rept3": (tnc.mrpt, {"variant": "rept", "order": 3}),
}


@cache
def radical():
    return hartree_fock_hydrogens(7, (4, 3))


def solved(case, **options):
    solve, method = CASES[case]
    return solve(radical(), 2, 3, **method, **options)


@cache
def uninterrupted(case):
    return solved(case)


def energies(result):
    return getattr(result, "energies", result.energy)


def interrupt():
    raise KeyboardInterrupt


def forbid_block2(monkeypatch):
    monkeypatch.setattr(child, "run", lambda *_: pytest.fail("block2 was started"))


@pytest.mark.parametrize("case", ["two roots", "rept3"])
def test_a_run_resumes_after_its_last_sweep(case, tmp_path, caplog, monkeypatch):
    path = tmp_path / "run.h5"
    variant = CASES[case][1]["variant"]
    with on_step(caplog, variant, interrupt, number=4), pytest.raises(KeyboardInterrupt):
        solved(case, checkpoint=path)
    resumed = solved(case, checkpoint=path)
    whole = uninterrupted(case)
    assert "resumes after sweep 4 at bond 500" in caplog.text
    assert len(resumed.history) < len(whole.history)
    assert resumed.history[1].energy == pytest.approx(whole.history[-1].energy, abs=1e-5)
    assert energies(resumed) == pytest.approx(energies(whole), abs=1e-7)

    forbid_block2(monkeypatch)
    again = solved(case, checkpoint=path)
    assert again.converged and again.energy == resumed.energy
    assert abs(tnc.fidelity(again, whole) - 1) < 1e-6 and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("case", ["acpf", "rept3"])
def test_a_run_resumes_at_a_larger_bond_and_keeps_the_smaller(case, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "tn_cluster")
    options = {"checkpoint": tmp_path / "run.h5", "ref_bond_dim": 50}
    rough = solved(case, bond_dim=10, tol=1e-3, **options)
    grown = solved(case, bond_dim=200, **options)
    assert "at bond 10" in caplog.text and abs(rough.energy - grown.energy) > 1e-4
    assert grown.energy == pytest.approx(uninterrupted(case).energy, abs=1e-7)

    forbid_block2(monkeypatch)
    assert solved(case, bond_dim=10, tol=1e-3, **options).energy == rough.energy
    solve, method = CASES[case]
    with pytest.raises(tnc.InputError, match="other orbital space settings"):
        solve(radical(), 1, 4, **method, **options)


def test_operators_that_do_not_fit_go_to_disk(tmp_path, caplog, monkeypatch):
    case = "acpf"

    def huge(*arguments):
        return cost.expected_cost(*arguments)._replace(external_site=6e8, enlarged=6e8)

    def scratch_files_are_mapped():
        workers = psutil.Process().children(recursive=True)
        paths = {region.path for worker in workers for region in worker.memory_maps()}
        assert sum(str(tmp_path) in path for path in paths) == 2

    monkeypatch.setattr(resources, "expected_cost", huge)
    monkeypatch.setenv("TN_CLUSTER_MEMORY_GB", "0.5")
    with on_step(caplog, CASES[case][1]["variant"], scratch_files_are_mapped):
        result = solved(case, scratch=tmp_path)
    assert f"of disk in {tmp_path}; operators that do not fit go there" in caplog.text
    assert result.energy == pytest.approx(uninterrupted(case).energy, abs=1e-7)


def test_a_run_that_cannot_fit_is_refused_before_it_starts(tmp_path, monkeypatch):
    forbid_block2(monkeypatch)
    chain = tnc.hubbard([(i, i + 1) for i in range(39)], 1, 1, nelec=30)
    with pytest.raises(tnc.MemoryBudgetError, match=r"needs about .* GB, even with.*Lower bond"):
        tnc.mrpt(chain, 0, 30, bond_dim=200_000)
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=10**7)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: nearly_full)
    with pytest.raises(tnc.SolverError, match=r"scratch=.*needs about .* GB; 0.01 GB is free"):
        tnc.mrci(chain, 0, 30, bond_dim=100, scratch=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"launcher": "env"}, "pip install block2-mpi"),
        ({"launcher": "env; touch made"}, "never passed to a shell"),
        ({"launcher": "env -u $(touch made)"}, "never passed to a shell"),
        ({"launcher": "env 'x"}, "cannot be split"),
        ({"launcher": "no-such-mpirun -n 2"}, "not found"),
        ({"launcher": " "}, "must be a command"),
        ({"launcher": 4}, "must be a command"),
        ({"scratch": "absent"}, "no folder"),
    ],
)
def test_a_bad_launcher_or_scratch_is_refused(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forbid_block2(monkeypatch)
    for solve, spaces in ((tnc.dmrg, ()), (tnc.mrci, (2, 3)), (tnc.mrpt, (2, 3))):
        with pytest.raises(tnc.InputError, match=message):
            solve(radical(), *spaces, **options)
    assert not list(tmp_path.iterdir())


def test_a_cluster_mps_takes_no_launcher():
    with pytest.raises(tnc.InputError, match="launcher is for one orbital a site"):
        tnc.dmrg(radical(), clusters=[range(3), range(3, 7)], launcher="env")


def test_the_command_line_refuses_a_launcher_before_it_reads_the_file(capsys):
    assert main(["run", "absent.xyz", "--method", "dmrg", "--launcher", "env"]) == 1
    assert "pip install block2-mpi" in capsys.readouterr().err


def test_a_series_extrapolates_to_the_exact_pople_energy(tmp_path):
    ham = hartree_fock_hydrogens(8)
    options = {"checkpoint": tmp_path / "run.h5", "ref_bond_dim": 50}
    series = [tnc.mrci(ham, 2, 4, bond_dim=bond, **options) for bond in (20, 26, 34)]
    exact = tnc.mrci(ham, 2, 4, bond_dim=200, **options)
    for correction in (None, "pople"):
        limit = tnc.extrapolate(series, correction=correction)
        expected = exact.energy + exact.corrections.get(correction, 0.0)
        assert abs(limit.energy - expected) < 2 * limit.error < abs(exact.corrections["pople"])
    with pytest.raises(tnc.InputError, match="correction must be one of"):
        tnc.extrapolate(series, correction="popel")
    with pytest.raises(tnc.InputError, match='variant "cisd"'):
        tnc.extrapolate([uninterrupted("rept3")] * 2, correction="pople")
