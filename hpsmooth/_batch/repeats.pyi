from collections.abc import Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from hpsmooth._problem.stages import Problem
from hpsmooth._solvers.program import Program

_Array = NDArray[np.float64]

MOST_RECORDS: int

@final
class Repeats:
    def __init__(
        self,
        problem: Problem,
        share: NDArray[np.int64],
        starts: NDArray[np.int64],
        refills: Sequence[tuple[_Array, _Array]],
        limits: Sequence[_Array | None],
        outputs: Any,
        extras: Any,
        records: _Array,
    ) -> None: ...
    def solve(self, program: Program, first: int, tol: float, max_iter: int) -> int: ...
