"""block2 on two real MPI ranks of this machine. `make test-mpi` runs these."""

import json
import logging
import os
import subprocess
import sys
import time
from functools import cache

import psutil
import pytest
from pyscf import gto

import tn_cluster as tnc
from tests.mps.checks import hartree_fock_hydrogens, on_step
from tests.mps.multireference.test_multireference import Masked
from tests.systems import fci_roots, random_hamiltonian
from tn_cluster.interfaces.cli import main
from tn_cluster.mps.block2 import launcher, mailbox
from tn_cluster.mps.multireference import preparation

TWO_RANKS = "mpirun -n 2 --oversubscribe --bind-to none"


@pytest.fixture(autouse=True)
def open_mpi(monkeypatch):
    """This environment's Open MPI, through shared memory alone, with ranks that wait politely."""
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.setenv("OMPI_MCA_pml", "ob1")
    monkeypatch.setenv("OMPI_MCA_btl", "self,sm")
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
    if os.geteuid() == 0:
        monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
        monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")


@cache
def hydrogen(basis):
    """H2. With two electrons, MRCISD is full CI, and small bonds are exact."""
    mol = gto.M(atom="H 0 0 0; H 0 0 0.9", basis=basis, symmetry="D2h", verbose=0)
    mf = mol.RHF().run()
    return tnc.Hamiltonian.from_pyscf(mf), mf.CISD().run(conv_tol=1e-12).e_tot


def operator_memory(caplog, n_ranks):
    """That of each rank in the last job."""
    return [r.args[1] for r in caplog.records if r.msg.startswith("block2: rank")][-n_ranks:]


def processes_in(folder):
    """Those that have the scratch folder in their command: the relay, mpirun and the ranks."""
    found = psutil.process_iter(["cmdline", "status"])
    running = [p for p in found if p.info["status"] != psutil.STATUS_ZOMBIE]
    return [p for p in running if str(folder) in " ".join(p.info["cmdline"] or ())]


def ranks_in(folder):
    return [p for p in processes_in(folder) if len(p.info["cmdline"]) == 3]


@pytest.mark.parametrize("method", ["dmrg", "mrci", "mrpt"])
def test_two_ranks_share_the_operators_and_give_the_energy_of_one(method, caplog, tmp_path):
    ham, exact = hydrogen("aug-cc-pvdz" if method == "dmrg" else "6-311g**")  # 18 or 12 orbitals.
    solve = {
        "dmrg": lambda **options: tnc.dmrg(ham, 24, wfnsym="Ag", **options),
        "mrci": lambda **options: tnc.mrci(ham, 0, 8, bond_dim=24, wfnsym="Ag", **options),
        "mrpt": lambda **options: tnc.mrpt(ham, 0, 8, bond_dim=24, wfnsym="Ag", **options),
    }[method]
    caplog.set_level(logging.DEBUG, "tn_cluster")
    one = solve()
    (whole,) = operator_memory(caplog, 1)
    two = solve(launcher=TWO_RANKS, scratch=tmp_path)
    assert two.converged and two.energy == pytest.approx(one.energy, abs=1e-7)
    assert method == "mrpt" or two.energy == pytest.approx(exact, abs=1e-7)
    assert all(0.3 < part / whole < 0.7 for part in operator_memory(caplog, 2))
    assert not list(tmp_path.iterdir()) and not processes_in(tmp_path)


@pytest.mark.parametrize(
    ("solve", "options"), [(tnc.mrci, {"variant": "aqcc"}), (tnc.mrpt, {"order": 3})]
)
def test_two_ranks_follow_one_through_sweeps_that_cut_much(solve, options, monkeypatch):
    monkeypatch.setattr(preparation, "_LONG_WAY_TO_EXACT", 0)
    ham = hartree_fock_hydrogens(8)
    one = solve(ham, 2, 4, bond_dim=14, tol=1e-4, **options)
    two = solve(ham, 2, 4, bond_dim=14, tol=1e-4, launcher=TWO_RANKS, **options)
    assert one.discarded_weight > 1e-5 and two.energy == pytest.approx(one.energy, abs=1e-7)
    sweeps = [[step.energy for step in result.history] for result in (one, two)]
    assert sweeps[1] == pytest.approx(sweeps[0], abs=1e-7)


def test_an_open_shell_with_a_large_inactive_site_is_right_on_two_ranks():
    twin = Masked((3, 4), 2, 2)
    first_order = twin.first_order(twin.matrix)
    result = tnc.mrpt(twin.ham, 2, 2, variant="lccm", launcher=TWO_RANKS)
    assert result.e_pt2 == pytest.approx(first_order @ twin.matrix @ twin.start, abs=1e-7)


def test_a_killed_rank_is_an_error_and_the_run_resumes(tmp_path, caplog, monkeypatch):
    ham = hartree_fock_hydrogens(6)
    scratch = tmp_path / "a folder"
    scratch.mkdir()
    options = {"variant": "acpf", "checkpoint": tmp_path / "run.h5", "scratch": scratch}

    def kill_a_rank():
        ranks = ranks_in(scratch)
        assert len(ranks) == 2
        ranks[1].kill()

    def start_and_stall(words, name, folder, *others):
        """A pipe that nobody reads holds the ranks at their second report, however fast."""
        if name == "mrci":
            os.mkfifo(mailbox.message_path(folder, 1).with_suffix(".part"))
            monkeypatch.setattr(launcher, "start", start)
        return start(words, name, folder, *others)

    start = launcher.start
    monkeypatch.setattr(launcher, "start", start_and_stall)
    with on_step(caplog, "acpf", kill_a_rank), pytest.raises(tnc.SolverError, match="SIGKILL"):
        tnc.mrci(ham, 2, 2, launcher=TWO_RANKS, **options)
    assert not processes_in(scratch) and not list(scratch.iterdir())

    resumed = tnc.mrci(ham, 2, 2, launcher=TWO_RANKS, **options)
    assert "resumes after sweep 1" in caplog.text
    assert resumed.energy == pytest.approx(tnc.mrci(ham, 2, 2, variant="acpf").energy, abs=1e-7)


def test_no_rank_outlives_a_killed_parent(tmp_path):
    # The parent stops at the first sweep, and the later ones are more than its pipe can hold.
    code = (
        "import tn_cluster as t; h = t.hubbard([(i, i + 1) for i in range(11)], 1, 1, nelec=12);"
        f"t.dmrg(h, 500, launcher={TWO_RANKS!r}, callback=lambda _: input('swept\\n'))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes) as parent:
        assert parent.stdout.readline() and processes_in(tmp_path)
        parent.kill()
    deadline = time.monotonic() + 30
    while processes_in(tmp_path) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not processes_in(tmp_path) and not list(tmp_path.glob("tn_cluster*"))


def test_a_launcher_that_starts_separate_copies_is_refused(tmp_path):
    twice = ["sh", "-c", '"$@" & "$@"; wait', "sh"]  # As the launcher of another MPI does.
    with pytest.raises(tnc.InputError, match="separate copies"):
        tnc.dmrg(random_hamiltonian(4, 4), 16, launcher=twice, scratch=tmp_path)
    assert not processes_in(tmp_path)


def test_a_launcher_that_starts_nothing_is_named():
    with pytest.raises(tnc.SolverError, match="false` ended with status 1 before any rank"):
        tnc.dmrg(random_hamiltonian(4, 4), 16, launcher="false")


def test_pyscf_runs_on_two_ranks(tmp_path, caplog):
    mf = gto.M(atom="H 0 0 0; H 0 0 1; H 0 1 2; H 1 0 3", verbose=0).RHF().run()
    mc = mf.CASCI(4, 4)
    mc.fcisolver = tnc.FCISolver("dmrg", nroots=2, launcher=TWO_RANKS, scratch=tmp_path)
    caplog.set_level(logging.DEBUG, "tn_cluster")
    exact, _ = fci_roots(tnc.Hamiltonian.from_pyscf(mf), 2)
    assert mc.run().e_tot == pytest.approx(exact, abs=1e-7) and "rank 1" in caplog.text


def test_the_command_line_runs_on_two_ranks(tmp_path, capsys, caplog):
    ham = hartree_fock_hydrogens(4)
    ham.to_fcidump(tmp_path / "FCIDUMP")
    caplog.set_level(logging.DEBUG, "tn_cluster")
    options = ["--method", "dmrg", "--launcher", TWO_RANKS, "--scratch", str(tmp_path), "--json"]
    assert main(["run", str(tmp_path / "FCIDUMP"), *options]) == 0
    energy = json.loads(capsys.readouterr().out)["energy"]
    assert energy == pytest.approx(fci_roots(ham)[0][0], abs=1e-7) and "rank 1" in caplog.text
