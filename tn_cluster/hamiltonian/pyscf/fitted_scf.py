"""Hartree–Fock for molecules of hundreds of atomic orbitals."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tn_cluster.hamiltonian.pyscf.aliases import Molecule, SCFObject
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import ConvergenceWarning, InputError

_CONVERGED_GRADIENT = 3e-5
"""The norm of the orbital gradient at which PySCF's own SCF stops."""

_SINGLE_PRECISION_GRADIENT = 3e-4
"""Above this gradient, exchange in single precision is good enough for the next step."""

_MOST_SINGLE_PRECISION_CYCLES = 12
"""In case its rounding error keeps the gradient from falling that far."""


def fitted_scf(mol: Molecule, auxbasis: str | None = None, *, max_cycle: int = 50) -> SCFObject:
    """Run density-fitted RHF or ROHF on a large molecule, in memory.

    It gives what `mol.RHF().density_fit(auxbasis).run()` gives, sooner and with less storage. Pairs
    of atomic orbitals that do not overlap are left out, and the first cycles take the exchange
    matrix in single precision.

    Parameters
    ----------
    mol : pyscf.gto.Mole
    auxbasis : str, optional
        The auxiliary basis; by default PySCF's choice. For STO-3G, "weigend" is enough.
    max_cycle : int
        The most SCF cycles.

    Returns
    -------
    pyscf.scf.hf.RHF
        PySCF's density-fitted object, for `pi_space` or `Hamiltonian.from_pyscf`. If `max_cycle`
        is too few, with a warning and `.converged` False.

    Raises
    ------
    InputError
        If `mol` is no molecule, or PySCF has no such auxiliary basis for it.
    MemoryBudgetError
        If the three-index integrals would not fit.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> benzene = gto.M(atom=tnc.honeycomb([(0, 0)]), basis="sto-3g", verbose=0)
    >>> mf = tnc.fitted_scf(benzene, "weigend")
    >>> print(f"{mf.e_tot:.3f}", tnc.pi_space(mf).norb)
    -227.890 6
    """
    from pyscf import gto
    from pyscf.lib.exceptions import BasisNotFoundError

    from tn_cluster.hamiltonian.pyscf.screened_fitting import ScreenedFitting

    if not isinstance(mol, gto.Mole) or not mol.nbas:
        raise InputError(
            f"fitted_scf needs a molecule with atoms and a basis, not this {type(mol).__name__}. "
            "Make one with pyscf.gto.M."
        )
    max_cycle = count("max_cycle", max_cycle, 1)
    try:
        fitting = ScreenedFitting(mol, auxbasis).build()
    except BasisNotFoundError as error:
        raise InputError(
            f"PySCF has no auxiliary basis {auxbasis!r} for this molecule; leave auxbasis out."
        ) from error

    def has_converged(cycle: Mapping[str, Any]) -> bool:
        """Judge the cycle that has just ended, and choose the precision of the next."""
        was_exact = fitting.exchange_precision is np.float64
        is_near = cycle["norm_gorb"] < _SINGLE_PRECISION_GRADIENT
        if is_near or cycle["cycle"] >= min(_MOST_SINGLE_PRECISION_CYCLES, max_cycle - 2):
            fitting.exchange_precision = np.float64
        return was_exact and cycle["norm_gorb"] < _CONVERGED_GRADIENT

    mf = mol.RHF().density_fit(with_df=fitting)
    mf._keys = {*mf._keys, "check_convergence"}  # Or PySCF warns that it is overwritten.
    fitting.exchange_precision = np.float32 if max_cycle > 1 else np.float64
    mf.run(check_convergence=has_converged, conv_check=False, max_cycle=max_cycle)
    fitting.exchange_precision = np.float64
    del mf.check_convergence, mf.conv_check, mf._keys  # A later run is PySCF's own.
    if not mf.converged:
        message = f"The SCF did not converge in {max_cycle} cycles; raise max_cycle."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return mf
