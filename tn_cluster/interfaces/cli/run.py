"""tn-cluster run: solve the Hamiltonian or the molecule in a file."""

from argparse import Namespace

from tn_cluster.interfaces.cli import output
from tn_cluster.interfaces.cli.arguments import METHOD_OPTIONS
from tn_cluster.interfaces.cli.inputs import given_options, read_input
from tn_cluster.interfaces.cli.methods import Keywords, solve
from tn_cluster.mps.block2.child import require_block2
from tn_cluster.mps.placement import checked_placement
from tn_cluster.runtime.checks import threshold
from tn_cluster.runtime.errors import InputError

_THRESHOLD_OPTIONS = ("eps", "tolerance", "threshold", "min_occupation")
_NEED_CANONICAL_ORBITALS = ("mbe", "mrci", "mrpt")


def main(options: Namespace) -> bool:
    """Solve, save and report, and return whether the result converged."""
    method_options = _checked_method_options(options)
    output.check_destinations(options)

    run_input = read_input(options)
    if run_input.spin is not None:
        method_options["spin"] = run_input.spin
    result = solve(options.method, run_input.ham, method_options, progbar=not options.quiet)
    output.save_and_report(result, options)
    return bool(result.converged)


def _checked_method_options(options: Namespace) -> Keywords:
    """The options that were given for the method. Those of another method are refused."""
    allowed = METHOD_OPTIONS[options.method]
    of_any_method = sorted(set().union(*METHOD_OPTIONS.values()))
    given = given_options(options, of_any_method)
    if options.labels is not None and options.method in _NEED_CANONICAL_ORBITALS:
        raise InputError(
            f"--active with AO labels does not apply to --method {options.method}, which needs the "
            "orbitals of an SCF or a CASSCF."
        )
    for name in given:
        if name not in allowed:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} does not apply to --method {options.method}.")
    if "inactive" in allowed and not ("inactive" in given and "active" in given):
        raise InputError(f"--method {options.method} needs --inactive and --active.")
    for name, value in given_options(options, _THRESHOLD_OPTIONS).items():
        threshold(name, value)
    if "launcher" in allowed:  # Now, and not after an SCF or a CASSCF.
        require_block2(checked_placement(options.launcher, options.scratch))
    return given
