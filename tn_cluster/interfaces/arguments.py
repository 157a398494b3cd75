"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from typing import NoReturn

from tn_cluster import __version__

_LARGEST_ORBITAL = 10_000


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def orbital_list(text: str) -> list[int]:
    """The orbitals in a text like 0-3,8."""
    orbitals: list[int] = []
    for part in text.strip(",").split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < _LARGEST_ORBITAL:
            raise argparse.ArgumentTypeError(f"{text!r} is no list of orbitals like 0-5 or 0,2,4-6")
        orbitals += range(int(match[1]), int(match[2] or match[1]) + 1)
    return orbitals


def electron_pair(text: str) -> tuple[int, int]:
    """The (nα, nβ) in a text like 3,2."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*,\s*(\d{1,9})\s*", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is no pair of electron counts like 3,2")
    return int(match[1]), int(match[2])


def parser() -> Parser:
    """All commands and their options."""
    top = Parser(
        prog="tn-cluster", description="Near-exact electronic energies as tensor networks."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)

    run = commands.add_parser(
        "run",
        help="solve the Hamiltonian in a file",
        description="Cluster mean field, then TPSCI with a second-order correction.",
        epilog="Example: tn-cluster run biphenyl.fcidump --clusters 0-5 6-11 --eps 1e-7",
    )
    run.add_argument("file", help="an FCIDUMP file, plain or gzipped")
    run.add_argument(
        "--clusters",
        nargs="+",
        type=orbital_list,
        required=True,
        metavar="ORBITALS",
        help="the orbitals of each cluster, counted from 0, as in 0-5 6,7,10-13",
    )
    run.add_argument(
        "--occupations",
        nargs="+",
        type=electron_pair,
        metavar="NA,NB",
        help="the alpha and beta electrons of each cluster (default: rounded SCF populations)",
    )
    run.add_argument("--eps", type=float, default=1e-6, help="TPSCI's threshold (default: 1e-6)")
    run.add_argument("--pt2", choices=["mp", "en", "none"], default="mp", help="(default: mp)")
    run.add_argument("--frozen-orbitals", action="store_true", help="do not optimise the orbitals")
    run.add_argument("--plot", metavar="FILE", help="write the convergence plot here")

    demo = commands.add_parser("demo", help="solve the pi space of triphenylene")
    demo.add_argument(
        "--plot", metavar="FILE", default="triphenylene.png", help="(default: %(default)s)"
    )
    for command in (run, demo):
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return top
