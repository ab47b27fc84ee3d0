"""LIBSVM and SVMlight files, whose lines are a label and then pairs column:value."""

import itertools
import re
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._arrays import index_type, require_room_for_sparse
from ._errors import GROWTH_BETWEEN_MEMORY_CHECKS, Refusal, excerpt
from ._lines import Block, Line, Text
from ._numbers import real_number
from ._variables import Variable, Variables

# A row of zeros has no pairs, so several lines may be needed to recognise the format. A larger
# limit allows more such rows at the top, and reads more of every one-column table. No test reaches
# it.
_MOST_LINES_TO_RECOGNISE = 100
_NUMBER = r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]{1,2}+)?+"
_PLAIN_LINE = re.compile(rf"{_NUMBER}(?:[ \t]++[0-9]{{1,15}}+:{_NUMBER})*+")
_SEVERAL_LABELS = re.compile(r"[+-]?[0-9]+(,[+-]?[0-9]+)+")
_LABEL_AND_PAIR = re.compile(
    r"[+-]?[0-9.][0-9.,]*([eEdD][+-]?[0-9]+)?(?P<pair>[ \t]+(qid|[0-9]+):[^\s:]+(\s.*)?)?"
)


def is_libsvm(text: Text) -> bool:
    """Whether the first lines have the form "label column:value ..."."""
    lines = itertools.islice(filter(None, map(_content, text.lines())), _MOST_LINES_TO_RECOGNISE)
    pairs = 0
    for content in lines:
        match = _LABEL_AND_PAIR.fullmatch(content)
        if not match:  # A single line with a pair is not enough: it may be a title like "1 12:30".
            return pairs > 1
        pairs += bool(match["pair"])
    return pairs > 0


def libsvm_variables(text: Text) -> Variables:
    """Read the file, and return its features as A and its labels as b."""
    parts = []
    entries = checked_entries = 0
    for block in text.blocks_from(1):
        parts.append(_parse_block(block))
        entries += len(parts[-1][-1])
        if entries > GROWTH_BETWEEN_MEMORY_CHECKS * checked_entries:
            require_room_for_sparse(
                (sum(len(part[0]) for part in parts), 1), entries, np.dtype(float)
            )
            checked_entries = entries
    numbers, labels, counts, columns, values = map(np.concatenate, zip(*parts, strict=True))
    if not len(labels):
        raise Refusal("holds no numbers")
    # LIBSVM counts columns from 1, but scikit-learn writes them from 0.
    columns -= columns.min(initial=1)
    shape = (len(labels), int(columns.max(initial=-1)) + 1)
    require_room_for_sparse(shape, entries, values.dtype)
    index = index_type(*shape, entries)
    pointers = np.concatenate([[0], counts.cumsum()]).astype(index)
    features = scipy.sparse.csr_array((values, columns.astype(index), pointers), shape=shape)
    features.sum_duplicates()
    if features.nnz < entries:
        row = np.argmax(np.diff(features.indptr) < counts)
        raise Refusal(f"line {numbers[row]}: a column is given twice")
    return {"A": Variable(shape, lambda: features), "b": Variable(labels.shape, lambda: labels)}


def _content(line: Line) -> str:
    return line.text.partition("#")[0].strip()


def _parse_block(block: Block) -> tuple[NDArray[Any], ...]:
    """Return five arrays: line numbers, labels, counts of pairs, columns and values.

    The first three have an entry for each row, and the last two for each pair.
    """
    lines = [line for line in block.lines() if _content(line)]
    rows = list(map(_plain_row, lines))
    counts = np.array([row.count(":") for row in rows], np.int64)
    numbers = np.array(" ".join(rows).replace(":", " ").split(), float)
    label_places = 2 * (counts.cumsum() - counts) + np.arange(len(rows))
    columns, values = np.delete(numbers, label_places).reshape(-1, 2).T
    line_numbers = np.array([line.number for line in lines], np.int64)
    return line_numbers, numbers[label_places], counts, columns.astype(np.int64), values.copy()


def _plain_row(line: Line) -> str:
    """Return the line rewritten with only numbers that NumPy reads, or refuse it."""
    content = _content(line)
    if _PLAIN_LINE.fullmatch(content):
        return content
    label, *pairs = content.split()
    # With commas in the values too, the comma in the label marks decimals.
    if _SEVERAL_LABELS.fullmatch(label) and not any("," in pair for pair in pairs):
        raise line.refusal(
            f"{excerpt(label)} gives the row several labels, but b needs one number for each row; "
            "save a file for each label"
        )
    words = [repr(real_number(label, line))]
    for pair in pairs:
        column, _, value = pair.partition(":")
        if column == "qid":  # SVMlight's query id is not a column of A.
            continue
        if not (value and re.fullmatch(r"[0-9]{1,15}", column)):
            raise line.refusal(f"expected column:value, as in LIBSVM's format, not {excerpt(pair)}")
        words.append(f"{column}:{real_number(value, line)!r}")
    return " ".join(words)
