from collections.abc import Sequence
from typing import final

import numpy as np
from numpy.typing import NDArray

from hpsmooth._problem.stages import Problem
from hpsmooth._solvers.program import Program

_Array = NDArray[np.float64]

@final
class Window:
    @property
    def program(self) -> Program: ...
    def __init__(
        self, program: Program, problem: Problem, informed: _Array, carried: Sequence[bool]
    ) -> None: ...
    def covariance(self) -> _Array | None: ...
    def next_prior(self, solved: bool) -> _Array | None: ...
    def feed_back(self, targets: _Array, tol: float) -> bool: ...
    def undetermined(self) -> tuple[list[int], _Array]: ...
    def connect(
        self,
        feeds: Sequence[tuple[_Array, _Array | int, _Array | None, bool]],
        lower: _Array,
        upper: _Array,
    ) -> None: ...
    def advance(
        self, z: _Array, inputs: _Array | None, tol: float, max_iter: int, attempts: int
    ) -> tuple[_Array, _Array, _Array, int] | None: ...
