"""Multiconfiguration pair-density functional theory (MC-PDFT) on any state. Start at `mcpdft.py`.

`classical` gives the part of the energy that the integrals give, and `on_top` the part that PySCF's
functional gives.

May import: runtime, hamiltonian, network, tps, mps, analysis, ladder.
"""
