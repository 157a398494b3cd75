"""Near-exact electronic energies and wavefunctions as quimb tensor networks."""
