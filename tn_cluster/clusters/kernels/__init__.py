"""Compiled loops over determinants, terms and product states. They take plain arrays.

| To find | Read |
|---|---|
| The fermion sign between clusters | `signs` |
| The signs inside one cluster | `ladders` |
| The integrals of each term | `integrals` |
| The terms, as the kernels read them | `tables`, `contraction` |
| H between listed product states | `elements`, `sparse_rows`, `expectations` |
| The first-order interacting space (FOIS) | `columns`, `walk`, `fois`, `tally`, `perturbation` |
| Operators on many states of a large sector | `many_states` |
| Product states as integer keys | `packing` |

Equation numbers are those of the TPSCI paper. A `hot_kernel` allocates nothing, so it is given
its scratch arrays. An integer that is passed on is often written `np.int64(0)`, because numba
would compile the callee once more for each bare literal.

May import: runtime.
"""
