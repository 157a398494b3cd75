"""From the command line's --method and its options to the calls of the solvers."""

import warnings
from functools import partial
from typing import Any

import tn_cluster as tnc
from tn_cluster.hamiltonian.integrals import checksum, replaced
from tn_cluster.hamiltonian.target import Target
from tn_cluster.interfaces.cli.arguments import MEAN_FIELD_OPTIONS, STATE_OPTIONS
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.storage.checkpoint import peeked

Keywords = dict[str, Any]
"""A solver's keywords, as argparse has typed them."""

_DEFAULT_SRCAS_THRESHOLD = 1e-4

_KEEP_THE_MEAN_FIELD_STATE = ("cmf", "pt2", "cepa")
"""These methods stay in the spin and irrep of their mean field. The others search for theirs."""


def solve(method: str, ham: tnc.Hamiltonian, options: Keywords, progbar: bool) -> Result:
    """Run a method with the options that the user gave, after a mean field if it needs one."""
    cmf_options = {name: options[name] for name in MEAN_FIELD_OPTIONS if name in options}
    keywords = {name: value for name, value in options.items() if name not in cmf_options}
    keywords["progbar"] = progbar
    if keywords.get("pt2") == "none":
        keywords["pt2"] = None

    match method:
        case "mrci":
            return tnc.mrci(ham, **keywords)
        case "mrpt":
            return tnc.mrpt(ham, **keywords)
        case "mbe":
            return tnc.mbe_fci(ham, **keywords)
        case "cluster-mbe":
            return _cluster_mbe(ham, cmf_options, keywords)
        case "srcas":
            threshold = keywords.pop("threshold", _DEFAULT_SRCAS_THRESHOLD)
            return tnc.srcas(tnc.dmrg(ham, **keywords), threshold, progbar=progbar)
        case "tpsci" if not cmf_options:
            return tnc.tpsci(ham, **keywords)
        case "dmrg" if not cmf_options:
            return tnc.dmrg(ham, **keywords)
    return _solve_from_mean_field(method, ham, cmf_options, keywords)


def _cluster_mbe(ham: tnc.Hamiltonian, cmf_options: Keywords, keywords: Keywords) -> Result:
    """Run the expansion over clusters, which finds the lowest state of any spin and irrep."""
    spin = keywords.pop("spin", None)  # From an xyz file's multiplicity.
    if Target.of(ham, wfnsym=keywords.pop("wfnsym", None)).wfnsym is not None:
        raise InputError(
            "--method cluster-mbe cannot keep to an irrep. Give --wfnsym any for the lowest state "
            "of any, or use --method tpsci."
        )
    ham = replaced(ham, wfnsym=None)
    ref: tnc.Hamiltonian | tnc.CMFResult = ham
    if cmf_options:
        ref = tnc.cmf(
            ham,
            cmf_options.get("clusters"),
            cmf_options.get("occupations"),
            optimize_orbitals=not cmf_options.get("frozen_orbitals"),
            progbar=keywords["progbar"],
        )
    result = tnc.cluster_mbe(ref, **keywords)
    if spin is not None and result.spin != spin:
        warnings.warn(
            f"This is the lowest state of these electrons, which may not have the file's spin, "
            f"2S = {spin}. --method tpsci keeps to a spin.",
            stacklevel=2,
        )
    return result


def _solve_from_mean_field(
    method: str, ham: tnc.Hamiltonian, cmf_options: Keywords, keywords: Keywords
) -> Result:
    clusters = cmf_options.get("clusters")
    cmf_state: Keywords
    if method in _KEEP_THE_MEAN_FIELD_STATE:
        cmf_state = {name: keywords.get(name) for name in STATE_OPTIONS}
    else:
        cmf_state = {"wfnsym": "any"}
        # The mean field drops the irrep that a file asks for, so the method is told of it here.
        keywords["wfnsym"] = Target.of(ham, wfnsym=keywords.get("wfnsym")).wfnsym
        if keywords["wfnsym"] is not None and clusters is None:
            clusters = tnc.find_clusters(ham, keep_symmetry=True)
    mean_field = partial(
        tnc.cmf,
        ham,
        clusters,
        cmf_options.get("occupations"),
        optimize_orbitals=not cmf_options.get("frozen_orbitals"),
        progbar=keywords["progbar"],
        **cmf_state,
    )
    # Spin-adapted TPSCI works in the spin-averaged field, so the orbitals are made for that.
    is_spin_adapted = method == "tpsci" and keywords.get("spin") is not None
    ref = mean_field(spin_averaged=is_spin_adapted)
    if is_spin_adapted and _is_in_other_orbitals(keywords.get("checkpoint"), ref):
        ref = mean_field(spin_averaged=False)  # Earlier versions made their checkpoints in these.

    match method:
        case "pt2":
            denominators = keywords.pop("pt2", "mp")
            return tnc.tps_pt2(ref, denominators, **keywords)
        case "cepa":
            return tnc.cepa(ref, **keywords)
        case "tpsci":
            return tnc.tpsci(ref, **keywords)
        case "dmrg":
            return tnc.dmrg(ref, **keywords)
        case "cluster-dmrg":
            return tnc.dmrg(ref, clusters=ref.clusters, **keywords)
    return ref


def _is_in_other_orbitals(checkpoint: str | None, ref: tnc.CMFResult) -> bool:
    """Whether a TPSCI checkpoint exists, and has other integrals than this mean field."""
    contents = peeked(checkpoint)
    if contents is None or not isinstance(contents.value, tnc.TPSCIResult):
        return False
    return checksum(contents.value.hamiltonian) != checksum(ref.hamiltonian)
