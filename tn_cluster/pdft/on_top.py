"""The on-top energy, by PySCF's functionals and grids.

A functional sees only the density and the on-top pair density. Neither depends on the spin density,
so the spin-summed density matrices are enough, and every member of a multiplet has the same energy.
"""

from typing import Any

import numpy as np

from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import InputError, SolverError

_FINEST_GRID = 9

_BLOCK_BYTES = 5e7
"""The work arrays of one block of grid points."""

_PAIR_ARRAYS = 7
"""For each grid point, PySCF holds up to this many arrays over the pairs of active orbitals."""

_EXAMPLES = 'Give a translated or fully translated one, such as "tPBE", "ftPBE", "tBLYP" or "tPBE0"'


class OnTopFunctional:
    """One of PySCF's on-top functionals, with its grid over a molecule."""

    def __init__(self, mol: Molecule, name: str, grids_level: int) -> None:
        self._functional = _checked_functional(mol, name)
        self._functional.grids.level = count("grids_level", grids_level)
        if grids_level > _FINEST_GRID:
            raise InputError(f"grids_level runs from 0 to {_FINEST_GRID}, not {grids_level}.")

    @property
    def hybrid_share(self) -> float:
        """λ, the share of the wavefunction's own exchange and correlation."""
        return float(self._functional._numint.hybrid_coeff(self._functional.otxc)[0])

    def energy(
        self, core: np.ndarray, active: np.ndarray, one: np.ndarray, two: np.ndarray
    ) -> float:
        """Integrate E_ot, for the density matrices `one` and `two` over the `active` orbitals."""
        nao, norb = active.shape
        # PySCF sizes its blocks for the AOs alone, which would take gigabytes at 40 orbitals.
        per_ao = 2 if self._functional.dens_deriv == 0 else 5
        share_of_aos = per_ao * nao / (per_ao * nao + _PAIR_ARRAYS * norb**2)
        megabytes = share_of_aos * _BLOCK_BYTES / 1e6
        by_spin = np.array([one / 2, one / 2])
        mo_coeff = np.hstack([core, active])
        try:
            energy = self._functional.energy_ot(by_spin, two, mo_coeff, core.shape[1], megabytes)
        except NotImplementedError as error:
            raise InputError(
                f"This PySCF cannot evaluate {self._functional.otxc} ({error}). Upgrade it, or "
                "give another functional."
            ) from error
        return float(energy)


def check_functional(name: str) -> None:
    """Refuse a functional that cannot be used, before there is a molecule to use it on."""
    from pyscf import gto

    _checked_functional(gto.M(atom="He", verbose=0, parse_arg=False), name)


def _checked_functional(mol: Molecule, name: str) -> Any:
    """Build the functional, if PySCF has it and evaluates all of it."""
    from pyscf.dft import libxc, numint

    try:
        from pyscf.mcpdft.otfnal import get_transfnal
    except ImportError as error:
        raise SolverError(
            "MC-PDFT needs pyscf.mcpdft, which comes with PySCF from 2.10 on: "
            'pip install "pyscf>=2.10". To keep PySCF 2.8, pip install pyscf-forge==1.0.2; to keep '
            "2.9, pip install pyscf-forge==1.0.3."
        ) from error

    if not isinstance(name, str):
        raise InputError(
            f"functional is the name of an on-top functional, not {name!r:.60}. {_EXAMPLES}."
        )
    try:
        functional = get_transfnal(mol, name)
        code = functional.otxc.removeprefix(functional.transl_prefix)
        omega, _, (exchange, correlation) = functional._numint.rsh_and_hybrid_coeff(functional.otxc)
        kind = functional.xctype
        if kind == "MGGA":  # One that needs the Laplacian fails only when it is evaluated.
            numint.NumInt().eval_xc_eff(code, np.ones((5, 1)), deriv=0)
    except (KeyError, ValueError, IndexError, RuntimeError, AssertionError) as error:
        reason = " ".join(str(error).split()).strip("\"'.")
        raise InputError(
            f"PySCF has no on-top functional {name!r} ({reason}). {_EXAMPLES}."
        ) from error

    # PySCF would leave these terms out without a word.
    if omega or libxc.is_nlc(code):
        raise InputError(
            f"{name!r} has a range-separated or nonlocal term, which has no on-top form "
            f"in PySCF. {_EXAMPLES}."
        )
    if kind not in ("LDA", "GGA", "MGGA"):
        raise InputError(f"{name!r} has no density functional in it. {_EXAMPLES}.")
    if abs(exchange - correlation) > 1e-10:
        raise InputError(
            f"{name!r} takes {exchange:g} of the wavefunction's exchange but {correlation:g} of "
            "its correlation, so its energy would depend on Sz. Give both the same share, as "
            '"t" + pyscf.mcpdft.hyb("PBE", 0.25) does.'
        )
    return functional
