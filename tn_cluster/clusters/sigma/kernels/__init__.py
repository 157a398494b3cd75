"""Compiled loops that treat one cluster of a TPS vector: its density matrix, and new states.

May import: runtime.
"""
