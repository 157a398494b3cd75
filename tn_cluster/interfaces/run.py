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
from tn_cluster.runtime.checks import count, threshold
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

    result = _solved(options.method, _problem(options), given, options)
    if options.save:
        tnc.save(options.save, result)
    output.report(result, options.json, options.plot)
    return bool(result.converged)


def _problem(options: Namespace) -> Any:
    """A Hamiltonian, or for a multireference method on a molecule its CASSCF object."""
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
    return _casscf(mf, options.active, mol.nelectron - 2 * core, options)


def _casscf(mf: Any, norb: int, electrons: int, options: Namespace) -> Any:
    """With its orbitals relaxed for the wanted states. Several roots are averaged evenly."""
    mc = mf.CASSCF(norb, electrons)
    nroots = count("nroots", 1 if options.nroots is None else options.nroots, 1)
    nroots = max(nroots, count("root", options.root or 0) + 1)
    target = Target.of(tnc.Hamiltonian.from_pyscf(mc), options.spin, options.wfnsym, nroots)
    if target.wfnsym is not None:
        mc.wfnsym = int(target.wfnsym)
    twos = mf.mol.spin if target.spin is None else target.spin
    if twos > mf.mol.spin:
        mc.nelecas = (electrons + twos) // 2, (electrons - twos) // 2
    mc.fix_spin_(ss=twos * (twos + 2) / 4)
    if nroots > 1:
        mc.state_average_([1 / nroots] * nroots)
    mc.run(conv_tol=1e-10)
    if not mc.converged:
        raise InputError("The CASSCF did not converge; prepare its orbitals in PySCF.")
    return mc


def _solved(method: str, problem: Any, given: dict[str, Any], options: Namespace) -> Any:
    clusters, occupations, frozen = (given.pop(name, None) for name in MEAN_FIELD)
    given["progbar"] = progbar = not options.quiet
    if given.get("pt2") == "none":
        given["pt2"] = None
    if not isinstance(problem, tnc.Hamiltonian):  # A CASSCF object knows its spaces and its states.
        for name in ("inactive", "active", "nroots"):
            given.pop(name, None)
        given["frozen"] = options.frozen or 0
    if method in ("mrci", "mrpt", "mbe"):
        return getattr(tnc, "mbe_fci" if method == "mbe" else method)(problem, **given)
    if method == "srcas":
        smallest = given.pop("threshold", 1e-4)
        return tnc.srcas(tnc.dmrg(problem, **given), smallest, progbar=progbar)
    if method in ("tpsci", "dmrg") and clusters is occupations is frozen is None:
        return getattr(tnc, method)(problem, **given)

    if method in ("cmf", "pt2", "cepa"):  # These stay in the state of the mean field.
        state: dict[str, Any] = {name: given.get(name) for name in STATE}
    else:
        state = {"wfnsym": "any"}
        given["wfnsym"] = Target.of(problem, wfnsym=given.get("wfnsym")).wfnsym
        if given["wfnsym"] is not None and clusters is None:
            clusters = tnc.find_clusters(problem, keep_symmetry=True)
    ref = tnc.cmf(
        problem, clusters, occupations, optimize_orbitals=not frozen, progbar=progbar, **state
    )
    if method == "pt2":
        return tnc.tps_pt2(ref, given.pop("pt2", "mp"), **given)
    if method == "cluster-dmrg":
        return tnc.dmrg(ref, clusters=ref.clusters, **given)
    return ref if method == "cmf" else getattr(tnc, method)(ref, **given)
