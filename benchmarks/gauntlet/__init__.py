"""Every solver's defaults against exact diagonalisation, on small systems drawn at random."""
