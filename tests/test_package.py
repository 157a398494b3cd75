"""The package's layers and its public names."""

import ast
import subprocess
import sys
from pathlib import Path

import tn_cluster as tnc

LAYERS = ["runtime", "hamiltonian", "orbitals", "clusters", "network"]
LAYERS += ["tps mps determinants mbe", "analysis", "interfaces"]


def test_a_folder_imports_only_from_the_rows_above_it():
    row = {name: number for number, names in enumerate(LAYERS) for name in names.split()}
    root = Path(tnc.__file__).parent
    for path in root.glob("*/**/*.py"):
        own = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tn_cluster."):
                other = node.module.split(".")[1]
                assert other == own or row[other] < row[own], f"{path.name} imports {node.module}"


def test_every_public_name_is_documented():
    assert all(getattr(tnc, name).__doc__ for name in tnc.__all__)


def test_the_import_loads_no_library():
    code = "import sys, tn_cluster.interfaces.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
