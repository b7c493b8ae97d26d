from typing import final

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

@final
class Destination:
    def __init__(self, array: _Array, scales: _Array | float = 1.0, adds: bool = False) -> None: ...
    def write(self, source: _Array) -> bool: ...
