"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from collections.abc import Collection
from typing import Any, NoReturn

from tn_cluster import __version__

_MAX_ORBITALS = 10_000
"""A longer range is a slip of the hand, and is refused before it fills the memory."""

MEAN_FIELD_OPTIONS = ("clusters", "occupations", "frozen_orbitals")
STATE_OPTIONS = ("spin", "wfnsym")
_CLUSTER_OPTIONS = (*MEAN_FIELD_OPTIONS, *STATE_OPTIONS)
_BLOCK2_OPTIONS = ("bond_dim", "launcher", "scratch")
_MULTIREFERENCE_OPTIONS = (
    "inactive",
    "active",
    *STATE_OPTIONS,
    "root",
    "variant",
    "min_occupation",
    "checkpoint",
)
METHOD_OPTIONS = {
    "tpsci": (*_CLUSTER_OPTIONS, "nroots", "eps", "tolerance", "pt2", "max_states", "checkpoint"),
    "cmf": _CLUSTER_OPTIONS,
    "pt2": (*_CLUSTER_OPTIONS, "pt2"),
    "cepa": (*_CLUSTER_OPTIONS, "variant", "space"),
    "dmrg": (*_CLUSTER_OPTIONS, *_BLOCK2_OPTIONS, "nroots", "checkpoint"),
    "cluster-dmrg": (*_CLUSTER_OPTIONS, "nroots", "bond_dim", "checkpoint"),
    "srcas": (*STATE_OPTIONS, *_BLOCK2_OPTIONS, "threshold"),
    "mrci": (*_MULTIREFERENCE_OPTIONS, *_BLOCK2_OPTIONS, "nroots"),
    "mrpt": (*_MULTIREFERENCE_OPTIONS, *_BLOCK2_OPTIONS, "order"),
    "mbe": (*STATE_OPTIONS, "base", "relaxation", "max_order", "checkpoint"),
    "cluster-mbe": (*MEAN_FIELD_OPTIONS, "wfnsym", "tolerance", "max_order", "checkpoint"),
}
"""The options that each method takes."""

_LADDER_METHODS = ("tpsci", "pt2", "cepa", "dmrg")
_CLUSTERS_HELP = "orbitals of each cluster, from 0, as in 0-5 6,7,10-13 (default: automatic)"


class Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def orbital_list(text: str) -> list[int]:
    """The orbitals in a text like 0-3,8."""
    orbitals: list[int] = []
    for part in text.strip(",").split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span.stop > _MAX_ORBITALS:
            raise argparse.ArgumentTypeError(f"{text!r} is no list of orbitals like 0-5 or 0,2,4-6")
        orbitals += span
    return orbitals


def electron_pair(text: str) -> tuple[int, int]:
    """The (nα, nβ) in a text like 3,2."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*,\s*(\d{1,9})\s*", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is no pair of electron counts like 3,2")
    return int(match[1]), int(match[2])


def irrep(text: str) -> int | str:
    """An irrep's number, or else its name."""
    return int(text) if re.fullmatch(r"\s*[+-]?\d{1,9}\s*", text) else text


class _Active(argparse.Action):
    """Reads --active as a number of orbitals, `active`, or else as AO labels, `labels`."""

    def __call__(self, _: object, options: argparse.Namespace, text: Any, *__: object) -> None:
        try:
            options.active, options.labels = int(text), None
        except ValueError:
            options.active, options.labels = None, [label.strip() for label in text.split(",")]


def parser() -> Parser:
    """Build the parser of all commands and their options."""
    top = Parser(
        prog="tn-cluster", description="Near-exact electronic energies as tensor networks."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)

    run = commands.add_parser(
        "run",
        help="solve a Hamiltonian or a molecule",
        description="Solve the Hamiltonian in an FCIDUMP file, or the molecule in an xyz file.",
        epilog="Examples: tn-cluster run biphenyl.fcidump --clusters 0-5 6-11 --eps 1e-7; "
        "tn-cluster run water.xyz --basis 6-31g --frozen 1 --method mbe",
    )
    _add_run_options(run)
    ladder = commands.add_parser(
        "ladder",
        help="find the spin ladder of coupled open shells, and J",
        description="Find the lowest state of each spin that the open-shell clusters can couple "
        "to, and fit H = -2 sum J Si.Sj to them.",
        epilog="Examples: tn-cluster ladder dimer.fcidump --plot ladder.png; "
        "tn-cluster ladder dimer.fcidump --clusters 0-2 3 4-6 --occupations 3,0 1,1 3,0",
    )
    _add_ladder_options(ladder)
    compare = commands.add_parser("compare", help="set saved results side by side")
    compare.add_argument("files", nargs="+", metavar="FILE", help="from --save")
    show = commands.add_parser("show", help="print a saved result")
    show.add_argument("file", metavar="FILE", help="from --save")
    for command in (run, ladder, compare, show):
        command.add_argument("--json", action="store_true", help="print JSON instead of text")
        command.add_argument("--plot", metavar="FILE", help="write a plot here: .png, .pdf or .svg")

    demo = commands.add_parser(
        "demo", help="solve the pi space of triphenylene as a TPS and an MPS"
    )
    demo.add_argument(
        "--plot", metavar="FILE", default="triphenylene.png", help="(default: %(default)s)"
    )
    for command in (run, ladder, demo):
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return top


def _add_solver_options(command: argparse.ArgumentParser, methods: Collection[str]) -> None:
    command.add_argument("file", help="an FCIDUMP file, plain or gzipped, or an xyz file")
    command.add_argument(
        "--method", choices=methods, default="tpsci", help="(default: %(default)s)"
    )
    command.add_argument("--save", metavar="FILE", help="write the result here, in HDF5")


def _add_ladder_options(ladder: argparse.ArgumentParser) -> None:
    _add_solver_options(ladder, _LADDER_METHODS)
    add = ladder.add_argument_group("the ladder").add_argument
    add("--clusters", nargs="+", type=orbital_list, metavar="ORBITALS", help=_CLUSTERS_HELP)
    add(
        "--occupations",
        nargs="+",
        type=electron_pair,
        metavar="NA,NB",
        help="electrons of each of --clusters, with each centre high-spin. Any total Sz will do",
    )
    add("--spins", nargs="+", type=int, metavar="2S", help="two or more (default: all)")
    add(
        "--tolerance",
        type=float,
        help="the error of the gaps in hartree, for tpsci and dmrg (default: 1e-5, or above 12 "
        "orbitals 0.75%% of the ladder's span if that is more)",
    )
    add("--max-states", type=int, metavar="N", help="truncate the cluster bases, as tpsci does")
    _add_fcidump_options(ladder)
    _add_xyz_options(ladder, unpaired_flags=("--unpaired", "--spin"))
    ladder.set_defaults(spin=None, wfnsym=None)  # Reading an xyz file asks for these.


def _add_run_options(run: argparse.ArgumentParser) -> None:
    _add_solver_options(run, METHOD_OPTIONS)
    _add_state_options(run)
    _add_fcidump_options(run)
    _add_xyz_options(run)
    _add_method_options(run)


def _add_state_options(run: argparse.ArgumentParser) -> None:
    state = run.add_argument_group("the wanted state")
    state.add_argument("--spin", type=int, help="2S")
    state.add_argument(
        "--wfnsym",
        type=irrep,
        metavar="IRREP",
        help="PySCF's name or number, or any. For an FCIDUMP file, the irrep's number in ORBSYM "
        "counted from 0, unless it has PNTGRP (default: the file's ISYM if it is above 1)",
    )


def _add_fcidump_options(run: argparse.ArgumentParser) -> None:
    fcidump = run.add_argument_group("for an FCIDUMP file")
    fcidump.add_argument(
        "--orbitals",
        choices=["real", "complex"],
        help="the kind of its spatial orbitals, for a file that could mean two things",
    )


def _add_xyz_options(
    run: argparse.ArgumentParser, unpaired_flags: Collection[str] = ("--unpaired",)
) -> None:
    molecule = run.add_argument_group("for an xyz file")
    molecule.add_argument("--basis", help="a basis set that PySCF knows")
    molecule.add_argument("--ecp", help="core potentials (default: the basis set's own)")
    molecule.add_argument("--charge", type=int, help="(default: the file's, or 0)")
    molecule.add_argument(
        *unpaired_flags,
        type=int,
        metavar="N",
        help="unpaired electrons (default: from the file's multiplicity, or the fewest)",
    )
    molecule.add_argument(
        "--unit", help="angstrom, bohr, nm or pm (default: the file's, or angstrom)"
    )
    molecule.add_argument("--frozen", type=int, metavar="N", help="core orbitals to freeze")
    molecule.add_argument("--pi", action="store_true", default=None, help="keep only the pi space")
    molecule.add_argument(
        "--active",
        action=_Active,
        metavar="LABELS",
        help='keep only these orbitals, as in "Fe 3d,O 2p". For mrci and mrpt, the number of '
        "active orbitals of any file; an xyz file gets a CASSCF first",
    )
    molecule.set_defaults(labels=None)
    molecule.add_argument(
        "--second-shell",
        action="store_true",
        default=None,
        help="add a second d or f shell to --active; for another, add its label, as in O 3p",
    )
    molecule.add_argument(
        "--scf",
        metavar="FILE",
        help="keep the SCF here, and reuse it (default with --active labels: NAME.scf.h5 beside "
        "NAME.xyz)",
    )
    molecule.add_argument("--molden", metavar="FILE", help="write the natural orbitals here")
    molecule.add_argument(
        "--mcpdft",
        metavar="FUNCTIONAL",
        help="add the correlation outside the active space by MC-PDFT, as in --mcpdft tPBE",
    )


def _add_method_options(run: argparse.ArgumentParser) -> None:
    group = run.add_argument_group("for some methods")

    def add(flag: str, text: str, **settings: Any) -> None:
        """Add an option, whose help ends with the methods that take it."""
        name = flag.removeprefix("--").replace("-", "_")
        methods = [method for method, names in METHOD_OPTIONS.items() if name in names]
        group.add_argument(flag, default=None, help=f"{text} [{', '.join(methods)}]", **settings)

    add("--clusters", _CLUSTERS_HELP, nargs="+", type=orbital_list, metavar="ORBITALS")
    add(
        "--occupations", "electrons of each cluster", nargs="+", type=electron_pair, metavar="NA,NB"
    )
    add("--frozen-orbitals", "do not optimise the orbitals", action="store_true")
    add("--eps", "the selection threshold (default: 1e-6)", type=float)
    add("--tolerance", "tighten until the estimated error is this small", type=float)
    add("--pt2", "the denominators (default: mp)", choices=["mp", "en", "none"])
    add("--max-states", "truncate the cluster bases", type=int, metavar="N")
    add("--nroots", "the number of states", type=int)
    add("--root", "which state, counted from 0", type=int)
    add("--variant", "cepa0, acpf, aqcc, cisd; cisdt; rept, nevpt, lccm")
    add("--space", "the first-order space", choices=["tps", "tucker"])
    add("--bond-dim", "the bond dimension", type=int)
    add("--inactive", "the number of inactive orbitals", type=int)
    add("--min-occupation", "drop natural external orbitals below this, as in 1e-5", type=float)
    add("--order", "2 or 3", type=int)
    add("--threshold", "the smallest coefficient (default: 1e-4)", type=float)
    add("--base", "hf, mp2, ccsd or ccsd(t)")
    add("--relaxation", "how fast the screening loosens (default: 2)", type=float)
    add("--max-order", "the last order", type=int)
    add("--checkpoint", "save progress here, and resume from it", metavar="FILE")
    add("--launcher", 'run block2 on MPI ranks, as in "mpirun -n 4" or srun', metavar="COMMAND")
    add("--scratch", "for block2's files; all nodes must share it (default: TMPDIR)", metavar="DIR")
