"""Choosing among the variables of a .mat or .npz file."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ._arrays import Matrix, describe
from ._errors import Refusal

# How far into nested structs a variable may lie, as in Problem.aux.weights. A larger
# depth finds more variables, and takes longer to list them. tests/io/test_binary.py covers it.
MAX_DEPTH = 3
_MOST_VARIABLES_IN_A_MESSAGE = 20
# The names that statisticians use for A and for b.
_FEATURES = ("X", "x")
_TARGETS = ("y", "Y")


class Variable(NamedTuple):
    """A numeric array that is read only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], Matrix]


# The variables by name. A struct's field has a dotted name, such as "Problem.A".
Variables: TypeAlias = dict[str, Variable]


def choose_matrix(variables: Variables, requested: str | None) -> str:
    """Return the name of the variable to read as A, or refuse if that is ambiguous.

    Unless one is `requested`, it is an A stored with a b, else an X stored with a y, else the only
    one among the structs' fields A and the matrices.
    """
    if requested is not None:
        return _find(variables, requested, field="A")
    names = [name for name in _candidates(variables) if not _accompanies_a(variables, name)]
    systems = [name for name in names if _field(name) == "A" and _beside(name, "b") in variables]
    structs = [name for name in names if name.endswith(".A")]
    if len(systems) == 1 and set(structs) <= set(systems):
        return systems[0]
    if not (systems or structs) and len(fits := _features_with_targets(variables, names)) == 1:
        return fits[0]
    likely = _with_long_sides(variables, names, 2) or _with_long_sides(variables, names, 1)
    return _only(variables, list(dict.fromkeys(structs + likely)) or names, "matrices")


def choose_vector(variables: Variables, requested: str | None) -> str:
    """Return the name of the variable to read as b, or refuse if that is ambiguous.

    Unless one is `requested`, it is a b stored with an A, else a y stored with an X, else the only
    vector, else the only matrix.
    """
    if requested is not None:
        return _find(variables, requested, field="b")
    names = _candidates(variables)
    stored = [name for name in names if _field(name) == "b" and _beside(name, "A") in variables]
    stored = stored or [
        _target_of(variables, name) or name for name in _features_with_targets(variables, names)
    ]
    if stored:
        return _only(variables, stored, "right-hand sides")
    names = [name for name in names if "." not in name or _beside(name, "A") not in variables]
    if variables and not names:
        raise Refusal(f"holds no right-hand side b, only {_listing(variables, list(variables))}")
    likely = _with_long_sides(variables, names, 1) or _with_long_sides(variables, names, 2)
    return _only(variables, likely or names, "vectors")


def right_hand_side_of(variables: Variables, matrix: str) -> str | None:
    """Return the name of the b or y that is stored with `matrix`, or None."""
    name = _beside(matrix, "b")
    return name if name in variables and name != matrix else _target_of(variables, matrix)


def _target_of(variables: Variables, matrix: str) -> str | None:
    """Return the name of the y that is stored with `matrix`, if `matrix` is an X."""
    names = [_beside(matrix, field) for field in _TARGETS] if _field(matrix) in _FEATURES else []
    return next((name for name in names if name in variables), None)


def _features_with_targets(variables: Variables, names: list[str]) -> list[str]:
    """Return the names of each X that is stored with a y.

    There are none if the file has a matrix called A. A lower-case x counts only if it is a matrix,
    because a vector x may be a solution.
    """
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
    """Return the name of `field` in the struct of `name`: "P.b" for "P.A" and "b"."""
    return name.removesuffix(_field(name)) + field


def _candidates(variables: Variables) -> list[str]:
    """Return the names that may be chosen by default.

    A struct that has an A may hold further structs, such as SuiteSparse's `aux`. Their fields are
    left out.
    """
    return [
        name
        for name in variables
        if name.count(".") < 2 or f"{name.partition('.')[0]}.A" not in variables
    ]


def _accompanies_a(variables: Variables, name: str) -> bool:
    """Whether `name` is another field of a struct that has a field A."""
    return "." in name and _field(name) != "A" and _beside(name, "A") in variables


def _with_long_sides(variables: Variables, names: list[str], count: int) -> list[str]:
    """Return the variables with `count` sizes above 1: 2 for matrices, 1 for vectors."""
    return [name for name in names if sum(size > 1 for size in variables[name].shape) == count]


def _find(variables: Variables, requested: str, field: str) -> str:
    """Return the requested name, or the name of its `field` if it is a struct."""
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
    listed = [
        f"{name} ({describe(variables[name].shape)})"
        for name in names[:_MOST_VARIABLES_IN_A_MESSAGE]
    ]
    rest = len(names) - len(listed)
    return ", ".join(listed) + (f" and {rest} more" if rest else "")
