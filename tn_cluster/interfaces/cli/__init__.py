"""The tn-cluster command. `command` starts it, and each subcommand has a module.

May import: runtime, hamiltonian, orbitals, clusters, network, tps, mps, determinants, mbe,
analysis, ladder, pdft.
"""

from tn_cluster.interfaces.cli.command import main as main
