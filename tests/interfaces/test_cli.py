"""The command line, as a user runs it."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import tn_cluster as tnc
from tests.systems import h8, pi_system
from tn_cluster.interfaces.cli import main

COMMAND = str(Path(sys.executable).with_name("tn-cluster"))


@pytest.fixture
def h8_file(tmp_path):
    h8().to_fcidump(tmp_path / "h8.fcidump")
    return str(tmp_path / "h8.fcidump")


def test_run_prints_the_fci_energy_shows_progress_and_plots(h8_file, tmp_path, capsys):
    plot = tmp_path / "h8.png"
    options = ["--clusters", "0-3", "4,5,6-7", "--eps", "1e-14", "--plot", str(plot)]
    assert main(["run", h8_file, *options]) == 0
    out, err = capsys.readouterr()
    assert "-4.38120295" in out and "TPSCI" in err
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--clusters", "0-4", "4-7"], "in two clusters"),
        (["--clusters", "0-7", "--eps=-1"], "negative"),
        (["--clusters", "0-7", "--occupations", "4,3"], "sum to"),
        (["--clusters", "0-7", "--plot", "no/such/folder.png"], "Cannot write"),
        (["--clusters", "0-7", "--plot", "picture.doc"], "no picture format"),
    ],
)
def test_an_error_is_one_line_and_comes_before_any_result(h8_file, options, message, capsys):
    assert main(["run", h8_file, "--quiet", *options]) == 1
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


@pytest.mark.parametrize("text", ["3-1", "a", "0-99999999999"])
def test_a_malformed_cluster_is_bad_usage(h8_file, text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", h8_file, "--clusters", text])
    assert "no list of orbitals" in capsys.readouterr().err


def test_ctrl_c_stops_a_long_run(tmp_path):
    tnc.tpsci(tnc.cmf(h8(), [range(4), range(4, 8)]))  # Compiles the kernels.
    pi_system("triphenylene").to_fcidump(tmp_path / "in")
    options = ["--clusters", "0-5", "6-11", "12-17", "--eps", "1e-10"]
    with subprocess.Popen(
        [COMMAND, "run", tmp_path / "in", *options],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        seen = b""
        while b"Tucker" not in seen and process.poll() is None:
            seen += process.stderr.read1()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(timeout=10) == 130
        finally:
            process.kill()
        assert b"Traceback" not in process.stderr.read()
