"""Forms: matrices that wrap another matrix and change it, without copying it.

Row weights (`weighted.py`), a penalty (`penalty.py`) and a real x (`real.py`) are each a form.
`whole.py` puts them together, so that engines see an ordinary least-squares problem.
"""
