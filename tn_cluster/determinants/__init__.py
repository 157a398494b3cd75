"""SR-CAS: the determinants inside a tensor network state."""
