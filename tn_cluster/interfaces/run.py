"""tn-cluster run: solve the Hamiltonian or the molecule in a file."""

import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import tn_cluster as tnc
from tn_cluster.hamiltonian.target import Target
from tn_cluster.interfaces import output
from tn_cluster.interfaces.arguments import MEAN_FIELD, METHODS, STATE
from tn_cluster.interfaces.casscf import lowest_casscf
from tn_cluster.runtime.checks import threshold
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.files import require_writable

_MOLECULE = ("basis", "charge", "unpaired", "frozen", "pi")


def main(options: Namespace) -> bool:
    """Whether the result converged."""
    every = sorted({name for names in METHODS.values() for name in names})
    given = {name: value for name in every if (value := getattr(options, name)) is not None}
    if foreign := [name for name in given if name not in METHODS[options.method]]:
        raise InputError(
            f"--{foreign[0].replace('_', '-')} does not apply to --method {options.method}."
        )
    if "inactive" in METHODS[options.method] and not {"inactive", "active"} <= given.keys():
        raise InputError(f"--method {options.method} needs --inactive and --active.")
    for name in given.keys() & {"eps", "tolerance", "threshold"}:
        threshold(name, given[name])
    output.check_plot(options.plot)
    if options.save and require_writable(options.save) == Path(options.file).resolve():
        raise InputError("--save names the input file; name another.")

    result = _solved(options.method, _hamiltonian(options), given, not options.quiet)
    if options.save:
        tnc.save(options.save, result)
    output.report(result, options.json, options.plot)
    return bool(result.converged)


def _hamiltonian(options: Namespace) -> tnc.Hamiltonian:
    if Path(options.file).suffix.lower() != ".xyz" and options.basis is None:
        if extra := [name for name in _MOLECULE if getattr(options, name) is not None]:
            raise InputError(f"--{extra[0]} is for an xyz file with --basis.")
        return tnc.Hamiltonian.from_fcidump(options.file)
    from pyscf import gto, lib

    # PySCF would also read a path or inline text here, and evaluate parts of it.
    if (
        options.basis is None
        or not re.fullmatch(r"[\w*+(),@ -]+", options.basis)
        or Path(options.basis).exists()
    ):
        raise InputError("An xyz file needs the name of a basis set, as in --basis cc-pvdz.")
    if options.pi and options.frozen is not None:
        raise InputError("--pi freezes all other orbitals itself; leave --frozen out.")
    needs_irreps = options.method in ("mbe", "mrci", "mrpt") or options.wfnsym is not None
    atoms, settings = (
        tnc.read_xyz(options.file),
        {"charge": options.charge or 0, "spin": options.unpaired},
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            symmetry = needs_irreps and not options.pi
            mol = gto.M(atom=atoms, basis=options.basis, symmetry=symmetry, verbose=0, **settings)
            mol.energy_nuc()
    except (RuntimeError, AssertionError, KeyError, lib.exceptions.BasisNotFoundError) as error:
        raise InputError(
            f"PySCF cannot build this molecule in the basis {options.basis}: {error}"
        ) from None
    mf, frozen = mol.RHF().run(conv_tol=1e-11, max_cycle=200), options.frozen or 0
    if options.pi:
        return tnc.pi_space(mf)
    if not options.active:
        return tnc.Hamiltonian.from_pyscf(mf, frozen=frozen)
    core = frozen + options.inactive
    if not 0 <= core <= min(mol.nelec) or not max(mol.nelec) <= core + options.active <= mol.nao:
        raise InputError(
            f"These counts do not fit {mol.nelectron} electrons in {mol.nao} orbitals."
        )
    from tn_cluster.mps.spaces import all_orbitals

    electrons = mol.nelectron - 2 * core
    mc = lowest_casscf(mf, options.active, electrons, options.spin, options.wfnsym)
    return all_orbitals(mc, frozen)


def _solved(method: str, ham: tnc.Hamiltonian, given: dict[str, Any], progbar: bool) -> Any:
    clusters, occupations, frozen = (given.pop(name, None) for name in MEAN_FIELD)
    given["progbar"] = progbar
    if given.get("pt2") == "none":
        given["pt2"] = None
    if method in ("mrci", "mrpt", "mbe"):
        return getattr(tnc, "mbe_fci" if method == "mbe" else method)(ham, **given)
    if method == "srcas":
        smallest = given.pop("threshold", 1e-4)
        return tnc.srcas(tnc.dmrg(ham, **given), smallest, progbar=progbar)
    if method in ("tpsci", "dmrg") and clusters is occupations is frozen is None:
        return getattr(tnc, method)(ham, **given)

    if method in ("cmf", "pt2", "cepa"):  # These stay in the state of the mean field.
        state: dict[str, Any] = {name: given.get(name) for name in STATE}
    else:
        state = {"wfnsym": "any"}
        given["wfnsym"] = Target.of(ham, wfnsym=given.get("wfnsym")).wfnsym
        if given["wfnsym"] is not None and clusters is None:
            clusters = tnc.find_clusters(ham, keep_symmetry=True)
    ref = tnc.cmf(
        ham, clusters, occupations, optimize_orbitals=not frozen, progbar=progbar, **state
    )
    if method == "pt2":
        return tnc.tps_pt2(ref, given.pop("pt2", "mp"), **given)
    if method == "cluster-dmrg":
        return tnc.dmrg(ref, clusters=ref.clusters, **given)
    return ref if method == "cmf" else getattr(tnc, method)(ref, **given)
