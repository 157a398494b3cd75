"""What lets `mrci` and `mrpt` be left alone.

`resources` says what a run will take, and refuses one that cannot fit. `resume` is its checkpoint.

May import: runtime, mps.block2, mps.placement, mps.result.
"""
