"""The many-body expansion of full CI in virtual orbitals."""
