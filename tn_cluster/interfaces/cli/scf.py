"""The SCF of an xyz file, and the file from which a rerun takes it."""

import json
import warnings
from pathlib import Path

from tn_cluster.hamiltonian.frame import fingerprint
from tn_cluster.hamiltonian.pyscf.aliases import Molecule, SCFObject
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.storage import store
from tn_cluster.runtime.storage.checkpoint import peeked

_KEPT = ("mo_coeff", "mo_occ", "mo_energy", "e_tot")


def solved_scf(mol: Molecule, path: str | None, max_diis: int, progbar: bool) -> SCFObject:
    """Run RHF or ROHF, unless `path` holds that of this very molecule. Keep a converged one there.

    After `max_diis` cycles a second-order solver takes over. PySCF's own checkpoint is not used,
    since reading it evaluates its text.
    """
    mf = mol.RHF().set(conv_tol=1e-11, max_cycle=max_diis)
    settings = {"solver": "SCF", "molecule": _identity(mol)}
    earlier = peeked(path)
    if earlier is not None and (earlier.settings or {}).get("solver") != "SCF":
        raise InputError(f"{path} holds no SCF, and would be lost. Name another file with --scf.")

    with Progress("SCF", progbar) as progress:
        if earlier is not None and earlier.settings == settings:
            mf.set(converged=True, **{name: earlier.value[name] for name in _KEPT})
            progress.record(f"reused from {path}", mf.e_tot)
            return mf
        mf.run(callback=lambda cycle: progress.record("DIIS", cycle["e_tot"]))
        if not mf.converged:
            progress.announce("second order")
            second_order = mf.newton().run(callback=None, max_cycle=50, conv_tol=1e-9)
            mf.set(**{name: getattr(second_order, name) for name in (*_KEPT, "converged")})
            progress.record("second order", mf.e_tot)
        mf.callback = None

    if path is not None and mf.converged:
        try:
            store.write(path, {name: getattr(mf, name) for name in _KEPT}, settings)
        except (OSError, InputError) as error:
            warnings.warn(f"The SCF is not kept for a rerun. {error}", stacklevel=2)
    return mf


def default_scf_file(xyz_file: str) -> str:
    """Name the SCF's file beside the geometry's."""
    return str(Path(xyz_file).with_suffix(".scf.h5"))


def _identity(mol: Molecule) -> list[object]:
    """All that the SCF depends on: the atoms, shells, core potentials, electrons and symmetry."""
    shells = []
    for shell in range(mol.nbas):
        shells += [mol._bas[shell, :2], mol.bas_exp(shell), mol.bas_ctr_coeff(shell)]
    numbers = fingerprint(mol.atom_charges(), mol.atom_coords(), *shells)
    return [numbers, json.dumps(mol._ecp, sort_keys=True), *map(int, mol.nelec), mol.groupname]
