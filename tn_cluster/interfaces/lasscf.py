"""A cluster mean field whose active orbitals also relax against the inactive and virtual ones."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

import tn_cluster as tnc
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.interfaces.solver import FCISolver, Wavefunction
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.progress import Progress
from tn_cluster.tps.cmf import CMFResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LASSCFResult(CMFResult):
    """A cMF result in the relaxed active space.

    Attributes
    ----------
    mo_coeff : ndarray
        All orbitals over the AOs: inactive, then those of `.hamiltonian`, then virtual.
    """

    mo_coeff: np.ndarray

    _method = "LASSCF"


def lasscf(
    mc: Any,
    clusters: Iterable[Iterable[int]] | None = None,
    occupations: Iterable[Sequence[int]] | None = None,
    *,
    spin_averaged: bool = False,
    guess: CMFResult | None = None,
    progbar: bool = False,
) -> LASSCFResult:
    """The localised active space SCF (Hermes, Pandharkar and Gagliardi, 2020), by PySCF's CASSCF.

    Parameters
    ----------
    mc : a PySCF CASCI or CASSCF object
        Its `mo_coeff` is the start. It need not have been run, and is not changed.
    clusters, occupations, spin_averaged, guess
        As for `cmf`, over the active orbitals.
    progbar : bool
        Show progress.

    Returns
    -------
    LASSCFResult
        A reference for `cepa`, `tpsci` and `dmrg`, like that of `cmf`.
    """
    from pyscf.mcscf import mc1step

    if not hasattr(mc, "ncas"):
        raise InputError(
            f"lasscf needs a CASCI or CASSCF object, not {type(mc).__name__}: pass "
            "mf.CASSCF(norb, nelec)."
        )
    with Progress("LASSCF", progbar) as progress:
        start = tnc.cmf(
            Hamiltonian.from_pyscf(mc),
            clusters,
            occupations,
            spin_averaged=spin_averaged,
            guess=guess,
        )
        driver = mc1step.CASSCF(mc._scf, mc.ncas, mc.nelecas, mc.ncore)
        driver = driver.density_fit(with_df=mc.with_df) if getattr(mc, "with_df", None) else driver
        driver.set(
            fcisolver=FCISolver("cmf", spin_averaged=spin_averaged),
            conv_tol=1e-9,
            chkfile=None,
            max_cycle_macro=200,
            verbose=0,
        )
        driver.kernel(
            np.array(mc.mo_coeff),
            Wavefunction(start, 0, start.rotation, start),
            lambda step: _record(progress, step["e_tot"]),
        )
        active, mo = slice(mc.ncore, mc.ncore + mc.ncas), np.array(driver.mo_coeff)
        mo[:, active] = mo[:, active] @ driver.ci.rotation
        ham = Hamiltonian.from_pyscf(mc, mo)
        ref = tnc.cmf(
            ham,
            spin_averaged=spin_averaged,
            guess=replace(driver.ci.result, rotation=np.eye(mc.ncas)),
        )
        mo[:, active] = mo[:, active] @ ref.rotation
        progress.record("relaxed orbitals", ref.energy)
    if not driver.converged:
        warnings.warn("The LASSCF orbitals did not converge.", ConvergenceWarning, stacklevel=2)
    known = {field.name: getattr(ref, field.name) for field in fields(ref)}
    changes: dict[str, Any] = {
        "history": progress.history,
        "converged": bool(driver.converged) and ref.converged,
    }
    return LASSCFResult(**known | changes, mo_coeff=mo)


def _record(progress: Progress, energy: float) -> None:
    if not progress.history or progress.history[-1].energy != energy:
        progress.record("relaxed orbitals", energy)
