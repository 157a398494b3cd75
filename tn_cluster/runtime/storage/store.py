"""The file format: a value as a tree of JSON and a set of arrays, with no pickle.

In the tree, None, a truth value, a real number or a string stands for itself. Any other value is an
object with one key, its tag:

| Tag | Content |
|---|---|
| `array` | The name of an array |
| `tuple`, `list` | The items |
| `dict` | Pairs of a key and a value |
| `complex` | The real and the imaginary part |
| `irrep` | A number and a name |
| A name from `RECORDS` | That record's fields. One that an earlier format lacks takes its default |

`hdf5` puts the tree and the arrays in a file.
"""

import dataclasses
import json
import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.labels import Irrep
from tn_cluster.runtime.storage import hdf5

VERSION = 6

RECORDS = {
    "Step": "runtime.results.progress.Step",
    "StateLabel": "runtime.results.labels.StateLabel",
    "Extrapolation": "runtime.results.fit.Extrapolation",
    "Hamiltonian": "hamiltonian.integrals.Hamiltonian",
    "PointGroup": "hamiltonian.point_group.PointGroup",
    "Orbitals": "hamiltonian.frame.Orbitals",
    "MolecularOrbitals": "hamiltonian.molecule.MolecularOrbitals",
    "StoredMolecule": "hamiltonian.molecule.StoredMolecule",
    "OriginIntegrals": "hamiltonian.molecule.OriginIntegrals",
    "Fragment": "hamiltonian.molecule.Fragment",
    "Dipole": "hamiltonian.frame.Dipole",
    "LocalHamiltonian": "clusters.basis.local.LocalHamiltonian",
    "Block": "clusters.basis.cluster_basis.SectorStates",
    "Basis": "clusters.basis.cluster_basis.ClusterBasis",
    "Space": "clusters.sigma.tps_space.TPSSpace",
    "MultipletBasis": "clusters.spin.multiplet_basis.MultipletBasis",
    "CoupledSpace": "clusters.spin.coupled_space.CoupledSpace",
    "Expansion": "clusters.sigma.tps_vector.TPSVector",
    "Chain": "network.blocks.block_mps.BlockMPS",
    "SiteBasis": "network.operators.bases.SiteBasis",
    "StoredNetwork": "network.states.stored.StoredNetwork",
    "CMFResult": "tps.cmf.result.CMFResult",
    "PT2Result": "tps.pt2.pt2.PT2Result",
    "Solution": "tps.problem.Solution",
    "Thresholds": "tps.selection.selected_ci.Thresholds",
    "Truncation": "tps.truncation.Truncation",
    "TPSCIResult": "tps.tpsci.result.TPSCIResult",
    "Spectrum": "tps.aggregate.result.Spectrum",
    "DiabaticState": "tps.aggregate.diabatic.DiabaticState",
    "CEPAResult": "tps.cepa.result.CEPAResult",
    "DMRGResult": "mps.result.DMRGResult",
    "MRCIResult": "mps.multireference.result.MRCIResult",
    "MRPTResult": "mps.multireference.result.MRPTResult",
    "SRCASResult": "determinants.result.SRCASResult",
    "MBEResult": "mbe.result.MBEResult",
    "ClusterMBEResult": "increments.result.ClusterMBEResult",
    "SpinLadder": "ladder.result.SpinLadder",
    "MCPDFTResult": "pdft.result.MCPDFTResult",
    "LASSCFResult": "interfaces.pyscf.lasscf.LASSCFResult",
    "Scan": "interfaces.scan.Scan",
}
"""The only types that a file can name: each name in a file, and the class that it stands for.

The names and the classes' fields are part of the format. A class may move or be renamed.
"""

_RECORD_NAMES = {f"tn_cluster.{path}": name for name, path in RECORDS.items()}


class Contents(NamedTuple):
    """What a file holds. Only a checkpoint has settings."""

    value: Any
    settings: Mapping[str, object] | None


def record_name(value: object) -> str | None:
    """Find the name that a file gives to the type of `value`, or None if it is no record."""
    return _RECORD_NAMES.get(f"{type(value).__module__}.{type(value).__name__}")


def write(
    path: str | os.PathLike[str], value: object, settings: Mapping[str, object] | None = None
) -> None:
    """Write `value`, and a checkpoint's `settings`. A failure leaves an older file whole."""
    encoder = _Encoder()
    tree = json.dumps({"value": encoder.encode(value), "settings": settings})
    hdf5.write(path, hdf5.Datasets(tree.encode(), encoder.arrays), VERSION)


def read(path: str | os.PathLike[str]) -> Contents:
    """Read what `write` wrote, in this format or an earlier one."""
    if not Path(path).is_file():
        raise InputError(f"{path} is no file.")
    try:
        datasets = hdf5.read(path, VERSION)
        tree = json.loads(datasets.tree)
        return Contents(_decode(tree["value"], datasets.arrays), tree["settings"])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is cut off or damaged: {error}") from error


class _Encoder:
    """Turns a value into a tree, and collects its arrays. One that occurs twice is kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names_by_id: dict[int, str] = {}

    def encode(self, value: object) -> object:
        # An irrep is also an int, and a record may also be a tuple, so the order matters.
        if isinstance(value, np.generic):
            return self.encode(value.item())
        if isinstance(value, Irrep):
            return {"irrep": [int(value), value.name]}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, np.ndarray):
            return {"array": self._array_name(value)}
        tag = record_name(value)
        if tag is not None:
            return {tag: {name: self.encode(field) for name, field in _fields(value).items()}}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, list):
            return {"list": [self.encode(item) for item in value]}
        raise InputError(
            f"A {type(value).__name__} cannot be saved; save takes results, states and "
            "Hamiltonians."
        )

    def _array_name(self, array: np.ndarray) -> str:
        name = self._names_by_id.setdefault(id(array), str(len(self.arrays)))
        self.arrays[name] = array
        return name


def _decode(node: object, arrays: Mapping[str, np.ndarray]) -> object:
    """Turn a node of a tree back into its value."""
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    if tag == "array":
        return arrays[content]
    if tag == "complex":
        return complex(*content)
    if tag == "irrep":
        return Irrep(*content)
    if tag == "dict":
        return {_decode(key, arrays): _decode(item, arrays) for key, item in content}
    if tag == "tuple":
        return tuple(_decode(item, arrays) for item in content)
    if tag == "list":
        return [_decode(item, arrays) for item in content]
    return _decode_record(tag, content, arrays)


def _decode_record(
    tag: str, nodes: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> object:
    module, _, class_name = RECORDS[tag].rpartition(".")
    record_type = getattr(import_module(f"tn_cluster.{module}"), class_name)
    saved_names = [name for name in _field_names(record_type) if name in nodes]
    fields = {name: _decode(nodes[name], arrays) for name in saved_names}
    if "__setstate__" not in vars(record_type):
        return record_type(**fields)
    # Such a class restores itself, as from a pickle, without its constructor.
    record = object.__new__(record_type)
    record.__setstate__(fields)
    return record


def _fields(record: object) -> dict[str, object]:
    """Give the saved fields of a record. One with `__getstate__` chooses them, as for a pickle."""
    if "__getstate__" in vars(type(record)):
        state: Any = record.__getstate__()
        return {name: state[name] for name in _field_names(type(record))}
    return {name: getattr(record, name) for name in _field_names(type(record))}


def _field_names(record_type: type) -> list[str]:
    """List the saved fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(record_type):
        return [field.name for field in dataclasses.fields(record_type) if field.init]
    return list(record_type._fields)  # type: ignore[attr-defined]
