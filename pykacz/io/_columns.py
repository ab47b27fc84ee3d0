"""Choosing the columns of a table that is to be fitted: one for b, and others for A."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ._errors import Refusal, counted, excerpt, warn_of_doubt
from ._table_labels import is_name_of_labels
from ._text_options import TextOptions

# Limits on the message about an unknown column. Larger values help more with a wide table, and make
# the message longer or slower to build. No test reaches them.
_MOST_NAMES_IN_A_MESSAGE = 12
_MOST_NAMES_TO_SEARCH_FOR_A_TYPO = 10_000

_NUMBER = re.compile(r"-?[0-9]{1,9}")
_RANGE = re.compile(r"([0-9]{1,9})-([0-9]{1,9})")


class Selection(NamedTuple):
    """The values of --target, --columns and --exclude.

    A column is given by its name, or by its number counted from 1. Each string in `columns` and
    `exclude` may be a list with commas, such as "age,dose,5-7".
    """

    target: str
    columns: Sequence[str] = ()  # by default, all but the target and the labels
    exclude: Sequence[str] = ()


class Fit(NamedTuple):
    """The system that was read from a table, with the names of its columns."""

    A: Any
    b: NDArray[Any]
    names: list[str]  # of the columns of A
    target: str  # the name of the column that is b


class TableColumns:
    """Finds a table's columns by name or number.

    A "place" is a column's position in the file, counted from 0. A column without a name has the
    empty string in `names`.
    """

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            self._places.setdefault(name, []).append(place)

    def name(self, place: int) -> str:
        return self._names[place] or f"column {place + 1}"

    def described(self, place: int) -> str:
        return f"column {excerpt(self._names[place]) if self._names[place] else place + 1}"

    def choose(
        self, selection: Selection, labels: Sequence[int], options: TextOptions, file: str
    ) -> list[int]:
        """Return the places of A's columns, followed by the place of b.

        `labels` has the places of the columns that label the rows. Those columns are left out
        unless --columns lists them.
        """
        target = self._find(selection.target, "--target")
        chosen = self._find_all(selection.columns, "--columns")
        if target in chosen:
            raise Refusal(f"{self.described(target)} is the target, so it cannot be in --columns")
        if len(set(chosen)) < len(chosen):
            twice = next(place for place in chosen if chosen.count(place) > 1)
            raise Refusal(f"{self.described(twice)} is in --columns twice")
        left_out = {target, *self._find_all(selection.exclude, "--exclude")}
        if not selection.columns:
            chosen, left_out = list(range(len(self._names))), left_out | {*labels}
            if options.index is None and 0 not in left_out:
                self.warn_if_labels(options, file)
        return [place for place in chosen if place not in left_out] + [target]

    def warn_if_labels(self, options: TextOptions, file: str) -> None:
        """Warn if the first column, which is read as data, has a name such as "id"."""
        if is_name_of_labels(self._names[0]):
            doubt = f"the first column ({excerpt(self._names[0])}) is read as data"
            advice = options.how_to_settle("index")
            warn_of_doubt(file, f"{doubt}, but it may label the rows; {advice}")

    def _find_all(self, lists: Sequence[str], option: str) -> list[int]:
        places: list[int] = []
        for text in lists:
            for word in [text] if text in self._places else text.split(","):
                word = word.strip()
                if word not in self._places and (ends := _RANGE.fullmatch(word)):
                    first, last = (self._by_number(int(end), option) for end in ends.groups())
                    if last < first:
                        raise Refusal(f"{option} has the range {word}, which runs backwards")
                    places += range(first, last + 1)
                else:
                    places.append(self._find(word, option))
        return places

    def _find(self, word: str, option: str) -> int:
        """Return the place of the column that has this name, or else this number.

        Names are tried first because they can be numbers, as years and pandas' default names are.
        """
        if (word := word.strip()) and (places := self._places.get(word) or self._in_any_case(word)):
            if len(places) > 1:
                numbers = " and ".join(str(place + 1) for place in places[:2])
                raise Refusal(
                    f"columns {numbers} are both called {excerpt(word)}; give {option} a number"
                )
            return places[0]
        if _NUMBER.fullmatch(word):
            return self._by_number(int(word), option)
        names = list(filter(None, self._names))
        if not names:
            raise Refusal(f"has no header, so {option} needs a number and not {excerpt(word)}")
        close = difflib.get_close_matches(word, names[:_MOST_NAMES_TO_SEARCH_FOR_A_TYPO], 1)
        listing = ", ".join(map(excerpt, names[:_MOST_NAMES_IN_A_MESSAGE])) + ", ..." * (
            len(names) > _MOST_NAMES_IN_A_MESSAGE
        )
        hint = f"did you mean {excerpt(close[0])}?" if close else f"it has {listing}"
        raise Refusal(f"has no column {excerpt(word)} for {option}; {hint}")

    def _in_any_case(self, word: str) -> list[int]:
        if _NUMBER.fullmatch(word):
            return []
        return [place for place, name in enumerate(self._names) if name.lower() == word.lower()]

    def _by_number(self, number: int, option: str) -> int:
        count = len(self._names)
        if not 0 < abs(number) <= count:
            raise Refusal(
                f"has {counted(count, 'column')}, so {option} cannot be {number}: the first column "
                "is 1, and the last is -1"
            )
        return number - 1 if number > 0 else count + number

    def fit(self, table: NDArray[Any], places: list[int]) -> Fit:
        """Split `table` into A and b. Its columns are those at `places`, from `choose`."""
        *names, target = map(self.name, places)
        return Fit(table[:, :-1], table[:, -1].copy(), names, target)
