"""Wrote `pickles/streams.pickle`, with pykacz at commit 2b30f7e, NumPy 1.26.0 and SciPy 1.13.0.

It stands for the files that users have, so never write it again with a later pykacz.
"""

import pickle
from pathlib import Path

import numpy as np

import pykacz

A = np.array([[3.0, 1, 0], [1, -4, 1], [0, 2, 5], [2, 0, -1], [1, 1, 1], [-1, 3, 0]])
B = np.array([[1.0, 2], [-2, 0.5], [3, -1], [0, 4], [1, 1], [2, -3]])
WEIGHTS = np.array([0.5, 2, 0, 1, 3, 1])
# The arguments of each stream's one call of `add`.
ROWS = {
    "empty": (A[:0], B[:0, 0], None),
    "plain": (A, B[:, 0], None),
    "weighted columns": (A, B, WEIGHTS),
    "complex": (A + 1j * A[::-1], B[:, 0], None),
}

if __name__ == "__main__":
    streams = {name: pykacz.Stream(3) for name in ROWS}
    for name, stream in streams.items():
        stream.add(*ROWS[name])
    path = Path(__file__).parent / "pickles" / "streams.pickle"
    path.write_bytes(pickle.dumps(streams, protocol=4))
