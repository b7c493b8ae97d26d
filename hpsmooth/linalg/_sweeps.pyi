import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def filter_covariances(
    model: tuple[_Array, ...],
    seen: _Array,
    smoothing: bool,
    inflation: float,
    names: tuple[str, ...],
) -> list[_Array]: ...
def filter_means(
    start: _Array,
    transitions: _Array,
    offsets: _Array,
    sensors: _Array,
    measurements: _Array,
    group: NDArray[np.intp],
    gains: _Array,
    whiteners: _Array,
) -> tuple[_Array, _Array, _Array]: ...
def smoother_gains(
    covariances: _Array, transitions: _Array, noises: _Array, names: tuple[str, ...], first: int
) -> tuple[_Array, _Array, _Array]: ...
def smooth_covariances(gains: _Array, covariances: _Array) -> None: ...
def smooth_means(
    means: _Array, predictions: _Array, group: NDArray[np.intp], gains: _Array
) -> None: ...
def propagate(transitions: _Array, states: _Array) -> None: ...
