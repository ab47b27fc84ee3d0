"""The checked problem, in the form in which the engines and the driver use it.

- A `LinearMap` (`linear_map.py`) is a matrix. Its entries are in memory (`stored_matrix.py`), in a
  store such as an HDF5 file (`chunked_matrix.py`), or unknown (`matrix_free.py`). The `forms/` wrap
  a matrix to add row weights, a penalty, or the demand that x be real.
- A `Problem` (`problem.py`) is all that is known before b is given.
- A `System` (`system.py`) adds one right-hand side, and a `Block` (`block.py`) adds several.
- `factors/` holds the factorisations of a problem's matrix.
- `passes.py` and `gathering.py` let several right-hand sides share one pass over A.

Two terms recur. A pass is one read of all of A. The weight of a row or of a column is its squared
norm; the caller's argument `row_weights` is a different thing, and appears here as its square
roots, the row scales.
"""
