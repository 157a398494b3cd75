"""Uncontracted multireference CI and perturbation theory on an MPS with large end sites."""

import warnings
from typing import Any

import numpy as np

from tn_cluster.hamiltonian.shifts import shift_share
from tn_cluster.mps import blocks, child
from tn_cluster.mps.multireference_result import MRCIResult, MRPTResult
from tn_cluster.mps.spaces import Spaces, spaces_of
from tn_cluster.runtime.checks import choice, count, threshold
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.progress import Progress
from tn_cluster.runtime.threads import threaded

LOW_WEIGHT = 0.7
"""Below this c0², the reference no longer describes the state."""


def mrci(
    ham: Any,
    inactive: int | None = None,
    active: int | None = None,
    *,
    variant: str = "cisd",
    bond_dim: int = 500,
    large_sites: bool = True,
    nroots: int = 1,
    c0: str = "space",
    frozen: int = 0,
    spin: int | None = None,
    wfnsym: int | None = None,
    ref_bond_dim: int | None = None,
    tol: float = 1e-9,
    max_sweeps: int = 40,
    progbar: bool = False,
) -> MRCIResult:
    """Uncontracted multireference CI, with the inactive and the external orbitals as end sites.

    The space has up to two holes in the inactive orbitals and two electrons in the external ones,
    or three of each. ACPF and AQCC shift all that lies outside the reference space
    (Larsson et al., J. Chem. Theory Comput. 18, 749, eqs. 3 to 11).

    Parameters
    ----------
    ham : Hamiltonian, or a PySCF CASSCF or CASCI object
        The orbitals come in the order inactive, active, external.
    inactive, active : int
        Their counts. A CAS object gives them itself.
    variant : {"cisd", "cisdt", "acpf", "aqcc"}
    bond_dim : int
        In spin multiplets.
    large_sites : bool
        False uses an ordinary MPS with restricted electron counts, which is slower.
    nroots : int
        For "cisd" and "cisdt".
    c0 : {"space", "overlap"}
        c0² is the weight of the whole reference space (eq. 8), or of the reference state (eq. 9).
    frozen : int
        Core orbitals of a CAS object that stay uncorrelated.
    spin, wfnsym : int, optional
        2S and the irrep, as for `dmrg`.
    ref_bond_dim : int, optional
        For the reference, which is an MPS too. By default `bond_dim`, and at least 250.
    tol : float
        Stop when a sweep changes the energy by less than this, or a tenth of the discarded weight.
    max_sweeps : int
    progbar : bool
        Show progress.

    Returns
    -------
    MRCIResult

    Raises
    ------
    SolverError
        If block2 is missing, or its process fails.
    """
    variant, c0 = (
        choice("variant", variant, ("cisd", "cisdt", "acpf", "aqcc")),
        choice("c0", c0, ("space", "overlap")),
    )
    settings, rank = _settings(bond_dim, tol, max_sweeps), 3 if variant == "cisdt" else 2
    if count("nroots", nroots, 1) > 1 and (c0 == "overlap" or not variant.startswith("cisd")):
        raise InputError('Several roots need the variant "cisd" or "cisdt", and c0="space".')
    with threaded(), Progress("MRCI", progbar) as progress:
        options: dict[str, Any] = {"spin": spin, "wfnsym": wfnsym, "ref_bond_dim": ref_bond_dim}
        options["nroots"] = nroots
        spaces = spaces_of(ham, inactive, active, frozen, rank, large_sites, bond_dim, **options)
        whole = spaces.ham
        job = dict(
            zip(
                ("h1", "eri", "ecore"), spaces.placed(whole.h1, whole.eri, whole.ecore), strict=True
            )
        )
        job |= {"nroots": nroots, "share": shift_share(variant.rstrip("t"), sum(whole.nelec))}
        done, shared = _run(
            spaces, spaces.job(rank, bool(large_sites)) | settings | job, variant, progress
        )
    weights = np.array(done["weights"])
    if c0 == "overlap":
        (state,) = done["roots"]
        weights[0] = blocks.overlap(done["reference"], state) ** 2 / blocks.overlap(state, state)
    if weights.min() < LOW_WEIGHT:
        message = f"c0² is only {weights.min():.3f}. Enlarge the active space."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        shared["converged"] = False
    return MRCIResult(
        energy=float(done["energies"][0]),
        energies=done["energies"],
        e_refs=spaces.e_refs,
        c0_squareds=weights,
        **shared,
    )


def mrpt(
    ham: Any,
    inactive: int | None = None,
    active: int | None = None,
    *,
    variant: str = "rept",
    order: int = 2,
    bond_dim: int = 500,
    large_sites: bool = True,
    frozen: int = 0,
    spin: int | None = None,
    wfnsym: int | None = None,
    ref_bond_dim: int | None = None,
    tol: float = 1e-9,
    max_sweeps: int = 40,
    progbar: bool = False,
) -> MRPTResult:
    """Uncontracted multireference perturbation theory, on the same MPS as `mrci`.

    (H0 − E0) Ψ1 = −V Ψ0, E2 = ⟨Ψ0|V|Ψ1⟩ and E3 = ⟨Ψ1|V|Ψ1⟩, with V = H − H0
    (Larsson et al., J. Chem. Theory Comput. 18, 749, eqs. 12 to 18).

    Parameters
    ----------
    variant : {"rept", "nevpt", "lccm"}
        H0 is Fink's, which keeps each space's electron count; Dyall's; or H itself outside the
        reference space.
    order : {2, 3}
        LCCM has no third order.

    The other parameters are those of `mrci`.

    Returns
    -------
    MRPTResult
        A diverging solve gives a warning, and `.converged` is False.
    """
    variant = choice("variant", variant, ("rept", "nevpt", "lccm"))
    order = choice("order", count("order", order), (2,) if variant == "lccm" else (2, 3))
    settings = _settings(bond_dim, tol, max_sweeps)
    with threaded(), Progress("MRPT", progbar) as progress:
        options = {"nroots": 1, "spin": spin, "wfnsym": wfnsym, "ref_bond_dim": ref_bond_dim}
        scatters = (variant, order) != ("nevpt", 2)
        spaces = spaces_of(
            ham, inactive, active, frozen, 2, large_sites, bond_dim, scatters, **options
        )
        whole, e_ref = (spaces.ham.h1, spaces.ham.eri, spaces.ham.ecore), float(spaces.e_refs[0])
        model = spaces.dyall() if variant == "nevpt" else spaces.fink()
        h1, eri, constant = whole if variant == "lccm" else model
        rest = whole[0] - model[0], whole[1] - model[1], whole[2] - model[2]
        job = {
            "zeroth": spaces.placed(h1, eri, constant - e_ref),
            "perturbation": spaces.placed(*(spaces.on_reference(*rest) if order == 2 else rest)),
            # It keeps Ψ1 out of the reference space, which only LCCM's H0 leads into.
            "penalty": 1e7 if variant == "lccm" else 1.0,
            "order": order,
        }
        done, shared = _run(
            spaces, spaces.job(2, bool(large_sites)) | settings | job, variant, progress
        )
    (state,), second = done["roots"], float(done["energies"][0]) - e_ref
    weight = 1 / (1 + blocks.overlap(state, state))
    if not weight >= LOW_WEIGHT or not second <= 1e-10:
        message = (
            f"The linear solve diverges, or meets an intruder: c0² is {weight:.3f} and E2 "
            f"{second:.3g}. Enlarge the active space."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        shared["converged"] = False
    shared["_roots"] = ([{key: -array for key, array in state[0].items()}, *state[1:]],)
    return MRPTResult(
        energy=e_ref + second + done["third"],
        order=order,
        e_pt2=second,
        e_pt3=done["third"],
        **shared,
    )


def _settings(bond_dim: Any, tol: Any, max_sweeps: Any) -> dict[str, Any]:
    return {
        "bond_dim": count("bond_dim", bond_dim, 1),
        "tol": threshold("tol", tol),
        "max_sweeps": count("max_sweeps", max_sweeps, 1),
    }


def _run(
    spaces: Spaces, job: dict[str, Any], variant: str, progress: Progress
) -> tuple[dict[str, Any], dict[str, Any]]:
    """block2's answer, and the fields that both results have."""
    progress.record("reference", job["e_ref"])
    done = child.run(
        "multireference", job, lambda sweep: progress.record(variant, sweep["energies"][0])
    )
    if not done["converged"]:
        message = (
            f"{variant} did not converge in {job['max_sweeps']} sweeps; raise max_sweeps or tol."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    parts = np.split(spaces.order, [spaces.inactive, spaces.inactive + spaces.active])
    joined = (done["strings"][0], None, done["strings"][1])
    sites = [
        site
        for part, large in zip(parts, joined, strict=True)
        for site in ([part] if large else part[:, None])
    ]
    return done, {
        "converged": done["converged"] and (spaces.cas is None or spaces.cas.converged),
        "history": progress.history,
        "hamiltonian": spaces.ham,
        "variant": variant,
        "inactive": spaces.inactive,
        "active": spaces.active,
        "e_ref": job["e_ref"],
        "bond_dim": job["bond_dim"],
        "discarded_weight": done["discarded"],
        "clusters": tuple(tuple(site.tolist()) for site in sites),
        "_roots": tuple(done["roots"]),
        "_strings": tuple(done["strings"]),
    }
