"""Compiled full CI and CCSD for the few orbitals of a tuple. They take plain arrays.

`fci` works on one tuple, and on any of its roots. The others work on packs of eight tuples.

May import: runtime.
"""
