"""Compiled loops that cut a graph. They take plain arrays.

May import: runtime.
"""
