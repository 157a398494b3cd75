"""The package's layers and its public names."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tn_cluster as tnc

ROOT = Path(tnc.__file__).parent
ROOMS = sorted(path.parent for path in ROOT.glob("*/**/__init__.py"))

# Each folder's parts, lowest first. The parts of one row do not import each other.
ORDER = {
    "": [
        "former_paths runtime",
        "hamiltonian",
        "orbitals",
        "clusters",
        "network",
        "tps mps determinants mbe ops",
        "analysis increments ladder",
        "pdft",
        "interfaces",
    ],
    "runtime": ["errors", "checks finite", "davidson", "machine results", "storage"],
    "clusters": ["kernels", "basis", "terms", "sigma", "spin", "growth"],
    "network": [
        "kernels tensors",
        "blocks",
        "rotation tucker block_sparse fermions",
        "states",
        "autodiff operators",
        "measure",
        "convert",
    ],
    "tps": [
        "cmf",
        "truncation",
        "problem",
        "selection",
        "tucker pt2",
        "rungs",
        "isolated aggregate",
        "tpsci cepa",
    ],
    "mps": [
        "placement",
        "conserved result settings target",
        "guess monitor",
        "block2 cluster",
        "dmrg long_runs",
        "site_basis multireference",
    ],
    "interfaces": ["continuation", "scan pyscf", "saving", "cli"],
}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def imports_of(path):
    """The dotted names that a file takes from the package, without `tn_cluster.`."""
    return [
        f"{node.module}.{alias.name}".removeprefix("tn_cluster.")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("tn_cluster.")
        for alias in node.names
    ]


def inside(name, folder):
    return f"{name}.".startswith(f"{folder}.")


@pytest.mark.quick
@pytest.mark.parametrize("folder", ORDER)
def test_imports_go_one_way(folder):
    row = {part: number for number, parts in enumerate(ORDER[folder]) for part in parts.split()}
    prefix = f"{folder}." if folder else ""
    for path in (ROOT / folder).rglob("*.py"):
        part = name_of(path).removeprefix(prefix).split(".")[0]
        if part == "__init__":
            continue
        assert part in row, f"{name_of(path)} has no row in ORDER"
        for name in imports_of(path):
            if name.startswith(prefix):
                other = name.removeprefix(prefix).split(".")[0]
                assert other == part or row[other] < row[part], f"{name_of(path)} imports {name}"


@pytest.mark.quick
@pytest.mark.parametrize("room", ROOMS, ids=name_of)
def test_a_room_imports_only_what_it_says_it_may(room):
    docstring = ast.get_docstring(ast.parse((room / "__init__.py").read_text()))
    purpose, _, listed = docstring.partition("May import:")
    allowed = [name_of(room), *re.findall(r"\w+(?:\.\w+)*", listed)]
    assert purpose.strip() and listed
    for path in room.rglob("*.py"):
        for name in imports_of(path):
            assert any(inside(name, other) for other in allowed), f"{name_of(path)} imports {name}"


@pytest.mark.quick
@pytest.mark.parametrize("room", ROOMS, ids=name_of)
def test_a_room_holds_at_most_sixteen_modules(room):
    assert len(list(room.glob("*.py"))) <= 16


def test_the_import_loads_no_library():
    code = "import sys, tn_cluster.interfaces.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
