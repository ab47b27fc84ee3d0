"""Writes small Harwell-Boeing files, field by field as the format's user guide lays them out."""

import numpy as np
from scipy import sparse

# Two symmetric elements, on the variables 1, 3 and on 3, 2, each as its lower triangle by columns.
ELEMENTAL = """\
Two springs                                                             SPRINGS
             3             1             1             1             0
RSE                        3             2             4             6
(8I3)           (8I3)           (6F5.1)
  1  3  5
  1  3  3  2
  1.0 -2.0  3.0 40.0-50.0 60.0
"""
ASSEMBLED = np.array([[1.0, 0, -2], [0, 60, -50], [-2, -50, 43]])


def _lines(fields, per_line):
    return ["".join(fields[at : at + per_line]) for at in range(0, len(fields), per_line)]


def _integers(values):
    return _lines([f"{value + 1:2d}" for value in values], 5)  # so narrow that the fields touch


def _reals(values):
    numbers = np.ascontiguousarray(values).view(float)
    return _lines([f"{value:16.9E}".replace("E", "D") for value in numbers], 3)


def text(A, kind, b=None, sparse_b=False):
    """All the entries of A are listed, so a symmetric kind takes one triangle."""
    A = sparse.csc_array(A)
    sections = [_integers(A.indptr), _integers(A.indices)]
    sections.append([] if kind[0] in "Pp" else _reals(A.data))
    extra = []
    if b is not None:
        B = sparse.csc_array(b)
        extra = [f"{'M' if sparse_b else 'F':14}{b.shape[1]:14}{B.nnz * sparse_b:14}"]
        in_columns = _integers(B.indptr) + _integers(B.indices) + _reals(B.data)
        sections.append(in_columns if sparse_b else _reals(b.T.ravel()))
    counts = [sum(map(len, sections)), *map(len, sections)]
    header = [
        f"{'A test, 1 of 2':72}KEY",
        "".join(f"{count:14}" for count in counts),
        f"{kind:14}{A.shape[0]:14}{A.shape[1]:14}{A.nnz:14}{0:14}",
        f"{'(5I2)':16}{'(5I2)':16}{'(1P,3D16.9)':20}{'(1P3D16.9)' * (b is not None)}",
    ]
    return "\n".join(header + extra + [line for lines in sections for line in lines]) + "\n"
