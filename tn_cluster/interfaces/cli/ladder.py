"""tn-cluster ladder: the spin ladder and the J of the Hamiltonian or the molecule in a file."""

import warnings
from argparse import Namespace

import tn_cluster as tnc
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.interfaces.cli import output
from tn_cluster.interfaces.cli.inputs import read_input
from tn_cluster.runtime.checks import count, threshold
from tn_cluster.runtime.errors import InputError


def main(options: Namespace) -> bool:
    """Solve, save and report, and return whether the ladder converged."""
    _check_options(options)
    output.check_destinations(options)

    ham = read_input(options).ham
    ladder = tnc.spin_ladder(
        ham if options.clusters is None else _mean_field(ham, options),
        spins=options.spins,
        tolerance=options.tolerance,
        method=options.method,
        max_states=options.max_states,
        progbar=not options.quiet,
    )
    if options.labels is not None:
        _warn_of_low_spin_orbitals(ham, ladder)
    output.save_and_report(ladder, options)
    return bool(ladder.converged)


def _check_options(options: Namespace) -> None:
    """Refuse what can be told before the SCF and the mean field have run."""
    if options.active is not None:
        raise InputError('For a ladder, --active takes AO labels, as in --active "Fe 3d,O 2p".')
    if options.spins is not None and len(set(options.spins)) < 2:
        raise InputError("--spins needs two or more values of 2S. For one, use run --spin.")
    if options.occupations is not None and options.clusters is None:
        raise InputError("--occupations needs --clusters, to say whose they are.")
    if options.tolerance is not None:
        if options.method in ("pt2", "cepa"):
            raise InputError(f"--tolerance does not apply to --method {options.method}.")
        threshold("tolerance", options.tolerance)
    if options.max_states is not None:
        count("max_states", options.max_states, 1)


def _warn_of_low_spin_orbitals(ham: tnc.Hamiltonian, ladder: tnc.SpinLadder) -> None:
    """A restricted SCF below the highest spin pairs the centres' electrons, and spoils the core."""
    unpaired = abs(ham.nelec[0] - ham.nelec[1])
    highest = sum(spin or 0 for spin in ladder.reference.cluster_spins)
    if unpaired < highest:
        warnings.warn(
            f"J is not to be trusted, since the orbitals are those of an SCF with {unpaired} "
            f"unpaired electrons, and the centres have {highest}. Give --unpaired {highest}.",
            stacklevel=2,
        )


def _mean_field(ham: tnc.Hamiltonian, options: Namespace) -> tnc.CMFResult:
    """The restricted open-shell cMF. A ladder has every Sz, so the occupations choose this one."""
    if options.occupations is not None:
        n_alpha, n_beta = map(sum, zip(*options.occupations, strict=True))
        if n_alpha + n_beta != sum(ham.nelec):
            raise InputError(
                f"--occupations hold {n_alpha + n_beta} electrons, but there are {sum(ham.nelec)}."
            )
        if max(n_alpha, n_beta) > ham.norb:
            raise InputError(
                f"--occupations put {max(n_alpha, n_beta)} electrons of one spin in {ham.norb} "
                "orbitals."
            )
        ham = replaced(ham, nelec=(n_alpha, n_beta), wfnsym=None)
    return tnc.cmf(
        ham,
        options.clusters,
        options.occupations,
        wfnsym="any",
        spin_averaged=True,
        progbar=not options.quiet,
    )
