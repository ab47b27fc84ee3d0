"""What all row and block methods share: relaxation, momentum and shrinkage."""

from .._engines.base import Engine, Goal
from .._engines.family.engine import composed_engine
from .._engines.family.parts import Parts
from .._input.request import Request
from .._input.scalars import choice, real
from .._kernels.interface.family import Motion
from .._problem.system import System
from .._support.scaling import shifted_number
from .base import Method

# In the docstring of each subclass, this text replaces the line "relaxation, momentum, shrink".
PARAMETERS = """relaxation : float in (0, 2)
        Multiplies each step. The default, 1, takes the step as published.
    momentum : float in [0, 1), or "adaptive"
        A number adds that fraction of the previous move to each step (the heavy-ball method).
        "adaptive" combines the step and the previous move so that x comes as near to the solution
        as it can. "adaptive" needs a system that has an exact solution.
    shrink : float
        A positive value gives sparse Kaczmarz, which looks for an x with few nonzeros. The steps
        add up in a vector z, and x is z soft-thresholded by `shrink`. From x0 = 0 this minimises
        shrink*||x||_1 + ||x||^2/2 subject to Ax = b.
    """


class SteppingMethod(Method):
    """A method that chooses a row or a block, and steps on it.

    With momentum or shrinkage it runs in the general engine, which is put together from the
    method's `_parts`. Without them, a subclass may choose a faster engine of its own.
    """

    relaxation: float
    momentum: float | str
    shrink: float

    def __init_subclass__(cls) -> None:
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.replace("relaxation, momentum, shrink\n", PARAMETERS[:-4])

    def __post_init__(self) -> None:
        self._set("relaxation", real("relaxation", self.relaxation, "(0, 2)"))
        self._set("shrink", real("shrink", self.shrink))
        if not isinstance(self.momentum, str):
            self._set("momentum", real("momentum", self.momentum, "[0, 1)"))
            return
        choice("momentum, if a string,", self.momentum, "adaptive")
        if self.relaxation != 1:
            raise ValueError("momentum='adaptive' sets the step's length, so relaxation must be 1")
        if self.shrink:
            raise ValueError("momentum='adaptive' does not go with shrink: give momentum a number")

    def _parts(self, system: System) -> Parts | None:
        """The rule, step and motion of this method. None if `system` has no row that it may use."""
        raise NotImplementedError

    def _engine(self, system: System, goal: Goal) -> Engine:
        return composed_engine(self._name, self._parts(system), system, goal)

    def _motion(self, system: System) -> Motion:
        shrink = shifted_number(self.shrink, -system.x_exponent)
        if isinstance(self.momentum, str):
            return Motion(is_adaptive=True)
        return Motion(self.relaxation, self.momentum, False, shrink)

    def _option_with_memory(self) -> str:
        if self.shrink:
            return "shrink"
        if isinstance(self.momentum, str):
            return "momentum='adaptive'"
        return "momentum" if self.momentum else ""

    def _variation(self) -> str:
        return self._option_with_memory()

    def _check_damp(self, damp: float) -> None:
        super()._check_damp(damp)
        if damp and self.shrink:
            self._refuse("damp together with shrink", "one of them")

    def _check_request(self, request: Request) -> None:
        super()._check_request(request)
        if request.sides is not None and request.prox is not None:
            self._refuse("prox together with an Interval", "one of them")
        option = self._option_with_memory()
        for is_asked, feature in (
            (request.prox is not None, "prox"),
            (request.stop_on_noise, "stop='noise'"),
            (request.sides is not None and option != "momentum", "an Interval"),
            (request.has_bounds and isinstance(self.momentum, str), "bounds"),
        ):
            if option and is_asked:
                self._refuse(f"{feature} together with {option}", "one of them")
