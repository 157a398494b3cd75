"""The Hamiltonian of the molecule that the command line names in an xyz file."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import tn_cluster as tnc
from tn_cluster.hamiltonian.pyscf.aliases import SCFObject
from tn_cluster.hamiltonian.xyz.charge import Electrons
from tn_cluster.hamiltonian.xyz.molecule import built_molecule, chosen_electrons
from tn_cluster.hamiltonian.xyz.reader import read_geometry
from tn_cluster.interfaces.cli.casscf import lowest_casscf
from tn_cluster.interfaces.cli.scf import default_scf_file, solved_scf
from tn_cluster.orbitals.spaces import reference
from tn_cluster.runtime.errors import InputError


class RunInput(NamedTuple):
    """What a command solves."""

    ham: tnc.Hamiltonian
    spin: int | None  # 2S, if --spin or the file's multiplicity gives it.


def read_molecule_input(options: Namespace) -> RunInput:
    """Run Hartree–Fock on the xyz file, and give the Hamiltonian of the chosen orbitals."""
    if not _is_a_name(options.basis):
        raise InputError("An xyz file needs the name of a basis set, as in --basis cc-pvdz.")
    if options.ecp is not None and not _is_a_name(options.ecp):
        raise InputError("--ecp needs the name of a set of core potentials, as in --ecp ccecp.")
    if options.pi and options.frozen is not None:
        raise InputError("--pi freezes all other orbitals itself; leave --frozen out.")
    has_labels = options.labels is not None
    if has_labels and (options.pi or options.frozen is not None):
        raise InputError("--active freezes all other orbitals itself; leave --pi and --frozen out.")
    if options.second_shell and not has_labels:
        raise InputError('--second-shell needs AO labels, as in --active "Fe 3d".')

    geometry = read_geometry(options.file, options.unit)
    electrons = _electrons(geometry.electrons, options)
    spin = options.spin
    if spin is None and options.unpaired is None and options.occupations is None:
        spin = electrons.spin
    needs_irreps = options.method in ("mbe", "mrci", "mrpt") or options.wfnsym is not None
    mol = built_molecule(
        geometry,
        electrons,
        options.basis,
        ecp=options.ecp or {},
        symmetry=needs_irreps and not (options.pi or has_labels),
        verbose=0,
    )
    scf_file = options.scf
    if has_labels:  # A wrong label is refused before the SCF.
        reference.labelled_orbitals(mol, reference.reference_molecule(mol), options.labels)
        scf_file = scf_file or default_scf_file(options.file)
    max_diis = 40 if has_labels else 200  # DIIS only creeps along a metal's soft rotations.
    mf = solved_scf(mol, scf_file, max_diis, progbar=not options.quiet)
    if has_labels:
        ham = _labelled_space(mf, options)
    elif options.pi:
        ham = tnc.pi_space(mf)
    elif options.active:
        ham = _on_casscf_orbitals(mf, options, spin)
    else:
        ham = tnc.Hamiltonian.from_pyscf(mf, frozen=options.frozen or 0)
    return RunInput(ham, spin)


def _labelled_space(mf: SCFObject, options: Namespace) -> tnc.Hamiltonian:
    """Build the active space, and show its clusters, whose electrons tell the oxidation states."""
    ham = tnc.active_space(mf, options.labels, second_shell=bool(options.second_shell))
    if not options.quiet:
        print(f"Active space: {sum(ham.nelec)} electrons in {ham.norb} orbitals", file=sys.stderr)
        print(tnc.find_clusters(ham).report(), file=sys.stderr, flush=True)
    return ham


def _is_a_name(text: str | None) -> bool:
    """Whether this is only a name. PySCF would also read, and evaluate, a file or inline text."""
    if text is None or not re.fullmatch(r"[\w*+(),@ -]+", text):
        return False
    # PySCF also looks for a file under the name without its "@3s2p" and its "unc-".
    without_contraction = text.partition("@")[0]
    bare_name = re.sub(r"(?i)^unc-?", "", without_contraction)
    return not any(Path(name).exists() for name in (text, without_contraction, bare_name))


def _electrons(stated: Electrons, options: Namespace) -> Electrons:
    """The charge and the unpaired electrons of the SCF. --spin outranks the file's multiplicity."""
    unpaired = options.unpaired
    if unpaired is None and (stated.spin is not None or options.labels is not None):
        unpaired = options.spin
    return chosen_electrons(stated, options.charge, unpaired, options.file)


def _on_casscf_orbitals(mf: SCFObject, options: Namespace, spin: int | None) -> tnc.Hamiltonian:
    """The Hamiltonian over all orbitals but the frozen ones, after a CASSCF of the active ones."""
    from tn_cluster.mps.multireference.spaces import all_orbitals

    mol = mf.mol
    frozen = options.frozen or 0
    n_core = frozen + options.inactive
    is_core_filled = 0 <= n_core <= min(mol.nelec)
    holds_all_electrons = max(mol.nelec) <= n_core + options.active <= mol.nao
    if not (is_core_filled and holds_all_electrons):
        raise InputError(
            f"These counts do not fit {mol.nelectron} electrons in {mol.nao} orbitals."
        )
    n_active_electrons = mol.nelectron - 2 * n_core
    mc = lowest_casscf(mf, options.active, n_active_electrons, spin, options.wfnsym)
    return all_orbitals(mc, frozen)
