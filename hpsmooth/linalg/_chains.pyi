from typing import final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

@final
class TridiagonalSolver:
    def __init__(
        self,
        diagonal: _Array,
        lower: _Array,
        middle: int,
        B: _Array | None = None,
        weights: _Array | None = None,
    ) -> None: ...
    def solve(self, rhs: _Array) -> _Array: ...
    def log_determinant(self) -> float: ...

def constrained_step(
    mu: float,
    s: _Array,
    y: _Array,
    u: _Array,
    b: _Array,
    d: _Array,
    B: _Array,
    diagonal: _Array,
    lower: _Array,
) -> tuple[_Array, _Array, _Array]: ...
