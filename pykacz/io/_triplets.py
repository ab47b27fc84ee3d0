"""Sparse matrices as tables of row, column and value, which MATLAB's `spconvert` takes."""

import dataclasses
from typing import BinaryIO

import numpy as np
import scipy.sparse

from ._arrays import canonical, from_parts, index_type, require_room_for_sparse
from ._errors import counted
from ._lines import Text
from ._table import line_of_row, read_table
from ._table_layout import find_layout
from ._text_options import TextOptions


def read_triplets(stream: BinaryIO, name: str, options: TextOptions) -> scipy.sparse.csr_array:
    layout = find_layout(Text(stream).lines(), options)
    if layout.width not in (3, 4):
        raise layout.first_row.refusal(
            f"{counted(layout.width, 'number')}, but a triplet is a row, a column and a value"
        )
    if layout.width == 3:  # The first column is needed, however much it looks like labels.
        layout = dataclasses.replace(layout, may_have_index=False)
    table = read_table(Text(stream), layout, name, options)
    places = table[:, :2].real
    is_sound = (table[:, :2] == places.round()) & (places >= 0) & (places < 2**53)
    if not is_sound.all():
        row, axis = np.argwhere(~is_sound)[0]
        raise line_of_row(Text(stream), layout, row).refusal(
            f"the {('row', 'column')[axis]} must be a whole number from 0 or 1 on, "
            f"not {table[row, axis]:g}"
        )
    # MATLAB and R count from 1, and Python from 0.
    places = places - min(places.min(), 1)
    shape = tuple(int(last) + 1 for last in places.max(axis=0))
    values = table[:, 2] if layout.width == 3 else from_parts(table[:, 2].real, table[:, 3].real)
    require_room_for_sparse(shape, len(values), values.dtype)
    rows, columns = places.T.astype(index_type(*shape))
    matrix = canonical(scipy.sparse.coo_array((values, (rows, columns)), shape=shape))
    matrix.eliminate_zeros()  # A line such as "m n 0" serves only to give the size.
    return matrix
