import json
from pathlib import Path

import pytest
from pyscf import gto, mcpdft
from pyscf.tools import molden

import tn_cluster as tnc
from tn_cluster.interfaces.cli import main

RUN = ["run", "li2.xyz", "--basis", "sto-3g", "--active", "0 Li 2s, 1 Li 2s", "--json"]


def write_dimer(distance):
    Path("li2.xyz").write_text(f"2\n\nLi 0 0 0\nLi 0 0 {distance}\n")


@pytest.fixture(autouse=True)
def in_a_folder_with_a_dimer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_dimer(4.0)


def run(capsys, *options):
    assert main([*RUN, *options]) == 0
    out, err = capsys.readouterr()
    return json.loads(out)["energy"], err


def test_a_rerun_reuses_the_scf_of_the_same_molecule_only(capsys):
    def triplet(distance):  # Two electrons of one spin in two orbitals: ROHF is exact.
        mol = gto.M(atom=f"Li 0 0 0; Li 0 0 {distance}", spin=2, verbose=0)
        return pytest.approx(mol.ROHF().run().e_tot, abs=1e-8)

    options = ["--spin", "2", "--method", "cmf"]
    energy, err = run(capsys, *options, "--molden", "li2.molden")
    assert energy == triplet(4.0)
    assert "2 electrons in 2 orbitals" in err and "reused" not in err
    assert molden.load("li2.molden")[3] == pytest.approx([1, 1])

    again, err = run(capsys, *options)
    assert again == pytest.approx(energy, abs=1e-12) and "reused from li2.scf.h5" in err

    write_dimer(4.1)
    energy, err = run(capsys, *options)
    assert energy == triplet(4.1) and "reused" not in err


def test_mcpdft_follows_a_run_and_a_ladder(capsys):
    mf = gto.M(atom="Li 0 0 0; Li 0 0 4", spin=2, verbose=0).ROHF().run()
    singlet, triplet = (
        mcpdft.CASCI(mf, "tLDA", 2, nelec).run().e_tot for nelec in [(1, 1), (2, 0)]
    )
    options = ["--unpaired", "2", "--mcpdft", "tLDA", "--quiet"]
    assert main(["ladder", *RUN[1:], *options]) == 0
    data = json.loads(capsys.readouterr().out)["mcpdft"]
    assert data["energies"] == pytest.approx([singlet, triplet], abs=1e-6)
    assert data["couplings"][0]["J"] == pytest.approx(219474.63 * (singlet - triplet) / 2, abs=0.1)
    assert main([*RUN[:-1], *options]) == 0
    assert f"{data['energies'][1]:.6f}"[:-1] in capsys.readouterr().out.partition("MC-PDFT")[2]


def test_a_ladder_takes_the_scfs_spin_and_warns_of_a_low_one(capsys):
    Path("n2.xyz").write_text("2\n\nN 0 0 0\nN 0 0 2.6\n")
    command = ["ladder", "n2.xyz", "--basis", "sto-3g", "--active", "N 2p", "--json", "--quiet"]
    assert main([*command, "--spin", "6"]) == 0
    out, err = capsys.readouterr()
    septet = gto.M(atom="N 0 0 0; N 0 0 2.6", spin=6, verbose=0).ROHF().run().e_tot
    assert json.loads(out)["energies"][-1] == pytest.approx(septet, abs=1e-7) and not err
    assert main(command) == 0
    assert "Give --unpaired 6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--active", "Fe 3d"], "Li 1s, Li 2s"),
        (["--frozen", "1"], "leave --pi and --frozen out"),
        (["--method", "mbe"], "does not apply"),
        (["--method", "pt2", "--molden", "a"], "needs a wavefunction"),
        (["--method", "pt2", "--mcpdft", "tPBE"], "needs a wavefunction"),
        (["--mcpdft", "PBE"], "no on-top functional"),
        (["--molden", "li2.xyz"], "names the input file"),
        (["--molden", "a", "--save", "a"], "names the file of --save"),
        (["--scf", "result.h5"], "holds no SCF"),
    ],
)
def test_a_mistake_is_one_line_before_the_scf(options, message, capsys):
    tnc.save("result.h5", tnc.hubbard([(0, 1)], t=1, u=4, nelec=2))
    assert main([*RUN, *options]) == 1
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1
    assert tnc.load("result.h5").norb == 2
