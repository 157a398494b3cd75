"""tn-cluster demo: the π space of triphenylene, from its geometry to a near-exact energy."""

import sys
from argparse import Namespace

from pyscf import gto

import tn_cluster as tnc
from tn_cluster.interfaces import output


def main(options: Namespace) -> bool:
    """Whether every result converged."""
    output.check_plot(options.plot)
    progbar = not options.quiet
    if progbar:
        print("Hartree-Fock with PySCF. A first run then compiles the kernels.", file=sys.stderr)
    mf = gto.M(atom=tnc.honeycomb("triphenylene"), basis="sto-3g", verbose=0).RHF().run()
    ham = tnc.pi_space(mf)
    ref = tnc.cmf(ham, [range(0, 6), range(6, 12), range(12, 18)], progbar=progbar)
    results = [tnc.tpsci(ref, eps, progbar=progbar) for eps in (1e-5, 1e-6, 1e-7)]
    print("\nTriphenylene, STO-3G pi space (18e, 18o), one cluster for each outer ring\n")
    print(output.energy_table(ref, results))
    output.write_plot(results[-1], options.plot)
    print(f"\nThe convergence plot is in {options.plot}")
    return all(result.converged for result in (ref, *results))
