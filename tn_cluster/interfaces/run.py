"""tn-cluster run: solve the Hamiltonian in a file."""

from argparse import Namespace

import tn_cluster as tnc
from tn_cluster.interfaces import output
from tn_cluster.runtime.checks import threshold


def main(options: Namespace) -> bool:
    """Whether the result converged."""
    output.check_plot(options.plot)
    threshold("eps", options.eps)
    ham, progbar = tnc.Hamiltonian.from_fcidump(options.file), not options.quiet
    ref = tnc.cmf(
        ham,
        options.clusters,
        options.occupations,
        optimize_orbitals=not options.frozen_orbitals,
        progbar=progbar,
    )
    pt2 = None if options.pt2 == "none" else options.pt2
    result = tnc.tpsci(ref, options.eps, pt2=pt2, progbar=progbar)
    print(f"{ham.norb} orbitals, occupations {' '.join(f'{a},{b}' for a, b in ref.occupations)}")
    print(output.energy_table(ref, [result]))
    if options.plot:
        output.write_plot(result, options.plot)
    return ref.converged and result.converged
