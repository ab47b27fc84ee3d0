"""Choosing among the variables of a .mat or .npz file."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ._arrays import Matrix, describe
from ._errors import Refusal

# How far into nested structs a variable may lie, as in Problem.aux.weights.
MAX_DEPTH = 3
_MAX_LISTED = 20
# What statisticians call A, and what they call b.
_FEATURES, _TARGETS = ("X", "x"), ("y", "Y")


class Variable(NamedTuple):
    """A numeric array that is read only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], Matrix]


# A struct's fields go by their dotted names.
Variables: TypeAlias = dict[str, Variable]


def choose_matrix(variables: Variables, requested: str | None) -> str:
    if requested is not None:
        return _find(variables, requested, field="A")
    names = [name for name in _candidates(variables) if not _accompanies_a(variables, name)]
    systems = [name for name in names if _field(name) == "A" and _beside(name, "b") in variables]
    structs = [name for name in names if name.endswith(".A")]
    if len(systems) == 1 and set(structs) <= set(systems):
        return systems[0]
    if not (systems or structs) and len(fits := _fits(variables, names)) == 1:
        return fits[0]
    likely = _with_long_sides(variables, names, 2) or _with_long_sides(variables, names, 1)
    return _only(variables, list(dict.fromkeys(structs + likely)) or names, "matrices")


def choose_vector(variables: Variables, requested: str | None) -> str:
    if requested is not None:
        return _find(variables, requested, field="b")
    names = _candidates(variables)
    stored = [name for name in names if _field(name) == "b" and _beside(name, "A") in variables]
    stored = stored or [_target_of(variables, name) or name for name in _fits(variables, names)]
    if stored:
        return _only(variables, stored, "right-hand sides")
    names = [name for name in names if "." not in name or _beside(name, "A") not in variables]
    if variables and not names:
        raise Refusal(f"holds no right-hand side b, only {_listing(variables, list(variables))}")
    likely = _with_long_sides(variables, names, 1) or _with_long_sides(variables, names, 2)
    return _only(variables, likely or names, "vectors")


def right_hand_side_of(variables: Variables, matrix: str) -> str | None:
    name = _beside(matrix, "b")
    return name if name in variables and name != matrix else _target_of(variables, matrix)


def _target_of(variables: Variables, matrix: str) -> str | None:
    """The y beside an X."""
    names = [_beside(matrix, field) for field in _TARGETS] if _field(matrix) in _FEATURES else []
    return next((name for name in names if name in variables), None)


def _fits(variables: Variables, names: list[str]) -> list[str]:
    """Each X that has a y beside it. A vector x may be a solution, and an A comes before an X."""
    others = [name for name in _with_long_sides(variables, names, 2) if _field(name) == "A"]
    return [
        name
        for name in ([] if others else names)
        if _target_of(variables, name)
        and (_field(name) == "X" or _with_long_sides(variables, [name], 2))
    ]


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _beside(name: str, field: str) -> str:
    return name.removesuffix(_field(name)) + field


def _candidates(variables: Variables) -> list[str]:
    """All but what lies deeper in a struct that has an A, such as SuiteSparse's `aux`."""
    return [
        name
        for name in variables
        if name.count(".") < 2 or f"{name.partition('.')[0]}.A" not in variables
    ]


def _accompanies_a(variables: Variables, name: str) -> bool:
    return "." in name and _field(name) != "A" and _beside(name, "A") in variables


def _with_long_sides(variables: Variables, names: list[str], count: int) -> list[str]:
    """Two sides longer than 1 make a matrix, and one makes a vector."""
    return [name for name in names if sum(size > 1 for size in variables[name].shape) == count]


def _find(variables: Variables, requested: str, field: str) -> str:
    for name in (requested, f"{requested}.{field}"):
        if name in variables:
            return name
    listing = _listing(variables, list(variables)) or "none"
    raise Refusal(f"has no numeric variable {requested!r}; it has {listing}")


def _only(variables: Variables, names: list[str], plural: str) -> str:
    if not names:
        raise Refusal("holds no numeric array")
    if len(names) > 1:
        raise Refusal(f"holds several {plural}; choose a variable: {_listing(variables, names)}")
    return names[0]


def _listing(variables: Variables, names: list[str]) -> str:
    listed = [f"{name} ({describe(variables[name].shape)})" for name in names[:_MAX_LISTED]]
    rest = len(names) - len(listed)
    return ", ".join(listed) + (f" and {rest} more" if rest else "")
