from collections.abc import Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

MAX_SIZE: int
MAX_SENSORS: int

@final
class Kernel:
    def __init__(
        self,
        build: str,
        sizes: tuple[int, int, int, int, bool],
        operands: Sequence[Any],
        starts: NDArray[np.int64],
        z: NDArray[np.float64],
        outputs: Any,
    ) -> None: ...
    def solve(self, series: NDArray[np.int64]) -> int: ...
