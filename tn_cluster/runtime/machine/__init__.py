"""The computer: threads, executors, the memory budget and buffers, and compiled kernels.

May import: runtime.errors.
"""
