from typing import final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

ROUNDING: float

@final
class Motion:
    def __init__(
        self, count: int, A: _Array | None, G: _Array, inverse: _Array, offsets: _Array | None
    ) -> None: ...
    def explain(
        self, x: _Array, ahead: _Array | None, noises: _Array
    ) -> tuple[_Array, _Array, _Array | None, float]: ...

@final
class Sensing:
    def __init__(
        self,
        H: _Array | None,
        targets: _Array,
        scales: _Array | None,
        angles: NDArray[np.intp] | None,
    ) -> None: ...
    def compare(
        self, x: _Array, seen: _Array | None
    ) -> tuple[_Array, _Array, _Array | None, float]: ...
