"""Whether a PySCF object has orbitals that a Hamiltonian can be built on.

PySCF's `converged` flag is False too in an object that was reloaded from a checkpoint, or converted
from UHF. So where it is False, the orbital gradient decides.
"""

from __future__ import annotations

import numpy as np

from tn_cluster.hamiltonian.pyscf.aliases import CASObject, SCFObject
from tn_cluster.runtime.errors import InputError

MAX_GRADIENT = 1e-3
"""The largest orbital gradient of a solution. PySCF stops at 3e-5 for SCF, and 3e-4 for CASSCF."""


def orbitals_of(obj: SCFObject | CASObject) -> np.ndarray:
    """The object's `mo_coeff`. A CAS object that was made before its SCF ran takes the SCF's."""
    mf = getattr(obj, "_scf", obj)
    mo = mf.mo_coeff if obj.mo_coeff is None else obj.mo_coeff
    if mo is None:
        raise InputError(f"The {type(mf).__name__} object has not been run; call its run() first.")
    if np.ndim(mo) == 3:
        raise InputError(
            f"The {type(obj).__name__} object holds unrestricted orbitals, but α and β must share "
            "theirs. Load them into a UHF object, and build a CASCI object on that."
        )
    return np.asarray(mo)


def require_converged_scf(mf: SCFObject) -> None:
    """Refuse anything but a converged, restricted, molecular SCF object."""
    require_restricted(mf)
    mo = orbitals_of(mf)
    if mf.converged:
        return
    gradient = np.inf
    has_occupations = np.shape(mf.mo_occ) == mo.shape[1:]
    if has_occupations and len(mo) == len(mf.get_ovlp()):
        gradient = float(np.linalg.norm(mf.get_grad(mo, np.asarray(mf.mo_occ))))
    if not gradient < MAX_GRADIENT:
        raise InputError(
            f"The {type(mf).__name__} object is not converged: its orbital gradient is "
            f"{gradient:.1e}. Raise its max_cycle, or use mf.newton().run(). To take its orbitals "
            "as they are, use Hamiltonian.from_pyscf(mf, mo_coeff=mf.mo_coeff)."
        )


def require_converged_cas(mc: CASObject) -> None:
    """Refuse a CAS object whose orbitals are where a CASSCF or an SCF gave up."""
    from pyscf.mcscf.mc1step import CASSCF

    mf = mc._scf
    require_restricted(mf)
    mo = orbitals_of(mc)
    if isinstance(mc, CASSCF) and mc.ci is not None:
        if not mc.converged and not _cas_gradient(mc) < MAX_GRADIENT:
            raise InputError(
                "The CASSCF object is not converged. Raise its max_cycle_macro, or pass a CASCI "
                "object with mo_coeff= to use these orbitals as they are."
            )
        return

    # No CASSCF has run. The user may have chosen other orbitals than those of a failed SCF.
    active = slice(mc.ncore, mc.ncore + mc.ncas)
    gave_up = not mf.converged and getattr(mf, "cycles", 0) >= mf.max_cycle > 0
    if gave_up and np.array_equal(mo[:, active], orbitals_of(mf)[:, active]):
        require_converged_scf(mf)


def _cas_gradient(mc: CASObject) -> float:
    """The norm of the orbital gradient, or infinity if the object's state is not its solver's."""
    try:
        densities = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, tuple(mc.nelecas))
        return float(np.linalg.norm(mc.get_grad(mc.mo_coeff, densities)))
    except (AssertionError, AttributeError, TypeError, ValueError):
        return np.inf


def require_restricted(mf: SCFObject) -> None:
    """Refuse anything but a restricted SCF object of a molecule in the gas phase."""
    from pyscf import scf

    name = type(mf).__name__
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"Expected a PySCF SCF object, not {name}; pass mol.RHF().run().")
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError(f"The {name} object is periodic; only molecules are supported.")
    if isinstance(mf, scf.uhf.UHF):
        raise InputError(
            f"The {name} object is unrestricted, but α and β must share their orbitals. "
            "Use RHF or ROHF, build a CASCI object on it, or pass one set of orbitals as mo_coeff=."
        )
    if isinstance(mf, scf.ghf.GHF):
        raise InputError(f"The {name} object has generalised (GHF) spin orbitals. Use RHF or ROHF.")
    if not isinstance(mf, scf.hf.RHF):
        raise InputError(
            f"The {name} object is not restricted, and relativistic spinors are not supported. "
            "Use RHF or ROHF, with sfx2c1e() for scalar relativity."
        )
    require_no_solvent(mf)


def require_no_solvent(obj: SCFObject | CASObject) -> None:
    """Refuse an object with a solvent model."""
    if getattr(obj, "with_solvent", None) is not None:
        raise InputError(
            f"The {type(obj).__name__} object has a solvent model, whose field depends on the "
            "state and is not part of a fixed Hamiltonian. To keep its orbitals and drop the "
            "field, pass a gas-phase object with mo_coeff=."
        )
