from typing import final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

@final
class DenseStages:
    def __init__(self, *arguments: object) -> None: ...

@final
class StageSolver:
    def __init__(
        self,
        information: bool,
        A: _Array,
        G: _Array,
        Q: _Array,
        R: _Array,
        P0: _Array,
        S: _Array | None,
    ) -> None: ...
    def factor(self) -> None: ...
    def solve(self, vectors: _Array, x0: _Array) -> _Array: ...
    def final_root(self) -> _Array: ...
    def final_spread(self, D: _Array) -> _Array: ...
