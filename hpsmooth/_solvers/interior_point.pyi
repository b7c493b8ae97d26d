"""Only other compiled modules use this one, through its C interface."""

from typing import final

from hpsmooth._solvers.steps import Stepper

@final
class InteriorPoint(Stepper): ...
