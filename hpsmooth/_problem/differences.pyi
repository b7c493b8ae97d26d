from collections.abc import Callable
from typing import final

import numpy as np
from numpy.typing import NDArray

from hpsmooth._structure import Structure

_Array = NDArray[np.float64]
_Indices = NDArray[np.intp]

def noise_spread(structure: Structure) -> _Array: ...
def difference_steps(x: _Array, spread: _Array) -> _Array: ...

@final
class Differences:
    def __new__(cls, n: int, angles: _Indices | None) -> Differences: ...
    def __call__(
        self,
        evaluate: Callable[[_Array, _Indices], _Array],
        x: _Array,
        steps: _Indices,
        values: _Array | None,
        spread: _Array,
    ) -> tuple[_Array, _Array]: ...
