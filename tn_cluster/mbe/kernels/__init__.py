"""Compiled solvers for one small tuple."""
