"""The file and the options that a command is given to solve."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import tn_cluster as tnc
from tn_cluster.interfaces.cli.methods import Keywords
from tn_cluster.interfaces.cli.molecule import RunInput, read_molecule_input
from tn_cluster.runtime.errors import InputError

_XYZ_OPTIONS = (
    "basis",
    "charge",
    "unpaired",
    "unit",
    "ecp",
    "frozen",
    "pi",
    "second_shell",
    "scf",
    "molden",
    "mcpdft",
)


def read_input(options: Namespace) -> RunInput:
    """Read the FCIDUMP file, or run Hartree–Fock on the xyz file."""
    is_xyz = Path(options.file).suffix.lower() in (".xyz", ".extxyz") or options.basis is not None
    if is_xyz:
        if options.orbitals is not None:
            raise InputError("--orbitals is for an FCIDUMP file.")
        return read_molecule_input(options)
    if options.labels is not None:
        raise InputError("--active with AO labels is for an xyz file with --basis.")
    misplaced = [name.replace("_", "-") for name in given_options(options, _XYZ_OPTIONS)]
    if misplaced:
        raise InputError(f"--{misplaced[0]} is for an xyz file with --basis.")
    ham = tnc.Hamiltonian.from_fcidump(options.file, orbitals=options.orbitals)
    return RunInput(ham, options.spin)


def given_options(options: Namespace, names: Iterable[str]) -> Keywords:
    """Those of the named options that are on the command line."""
    values = vars(options)
    return {name: values[name] for name in names if values[name] is not None}
