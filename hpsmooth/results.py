"""What a solve returns."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from hpsmooth._arrays import Array
from hpsmooth._frames import band, state_names, to_frame
from hpsmooth._plotting import Estimate, Scene, chosen_states, draw

__all__ = ["Iteration", "SmoothResult", "Status"]

_T = TypeVar("_T")


class Status(enum.Enum):
    """How a solve ended."""

    SUCCESS = "the solution was found"
    MAX_ITERATIONS = "max_iter was reached"
    STALLED = "no more progress could be made"
    STOPPED = "the callback asked to stop"
    # Where `smooth` would raise, `smooth_many` gives the series one of these:
    INFEASIBLE = "the constraints cannot hold"
    UNOBSERVABLE = "nothing determines some state"
    ERROR = "the series is invalid, or a function of the model raised an error"


@dataclass(frozen=True)
class Iteration:
    """One iteration, as `history` and `callback` see it. Only a callback gets the `states`.

    `violation` is the most by which a constraint is broken. `error` is the solver's estimate of the
    distance to the minimum, in units of the objective. The interior-point method evaluates
    `objective` and `violation` only near its end, unless there is a callback. Before that, they
    are None.
    """

    iteration: int
    objective: float | None
    violation: float | None
    error: float
    step_length: float
    states: Array | None = field(default=None, repr=False)


class _Deferred(Generic[_T]):
    """An attribute that may be given as a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: SmoothResult | None, owner: type | None = None) -> _T:
        if result is None:
            return self  # type: ignore[return-value]
        value = result._deferred[self._name]
        return vars(result).setdefault(self._name, value() if callable(value) else value)


class SmoothResult:
    """The estimate that `smooth` returns.

    Attributes
    ----------
    states
        (T, n).
    std, covariances, lag_one_covariances
        (T, n), (T, n, n) and cov(x[k+1], x[k]) as (T-1, n, n), or None if not asked for.
    disturbances
        The estimated transition noise w, (T-1, p).
    multipliers
        For each constraint, (steps where it holds, rows): positive at an upper limit and negative
        at a lower one.
    weights
        (T, m): 1 for an observation taken at face value, toward 0 for an outlier, 0 if missing.
    objective
        The minimum, without constants.
    log_likelihood
        Of a linear Gaussian problem without constraints; otherwise None.
    success, status, message, iterations, history, method
        How it went. `history` is a list of `Iteration`, and `method` the last recursion used.
    """

    std: _Deferred[Array | None] = _Deferred()
    disturbances: _Deferred[Array] = _Deferred()
    weights: _Deferred[Array] = _Deferred()
    history: _Deferred[list[Iteration]] = _Deferred()

    # What is left of the task where there is none, as after pickling.
    _labels: Any = None
    _scene: Scene | None = None

    def __init__(
        self,
        *,
        states: Array,
        disturbances: Array | Callable[[], Array],
        weights: Array | Callable[[], Array],
        objective: float,
        status: Status,
        method: str,
        multipliers: list[Array],
        iterations: int,
        history: list[Iteration] | Callable[[], list[Iteration]],
        std: Array | Callable[[], Array] | None = None,
        covariances: Array | None = None,
        lag_one_covariances: Array | None = None,
        log_likelihood: float | None = None,
        message: str | None = None,
    ) -> None:
        self.states, self.multipliers = states, multipliers
        self.covariances, self.lag_one_covariances = covariances, lag_one_covariances
        self.objective, self.log_likelihood = objective, log_likelihood
        self.status, self.message = status, message or status._value_
        self.iterations, self.method = iterations, method
        self._deferred: dict[str, Any] = {
            "std": std,
            "disturbances": disturbances,
            "weights": weights,
            "history": history,
        }
        self._task: Any = None  # The checked arguments, for labels and plots.

    @property
    def success(self) -> bool:
        return self.status is Status.SUCCESS

    def _index(self) -> Any:
        return self._labels if self._task is None else self._task.labels

    def _surroundings(self, may_call: bool) -> Scene | None:
        return self._scene if self._task is None else self._task.scene(self.states, may_call)

    def to_pandas(self, names: Sequence[Any] | None = None, *, level: float | None = 0.95) -> Any:
        """The states as a DataFrame, with the index or time coordinate of the observations.

        Parameters
        ----------
        names
            One for each state. The default is "x0", "x1" and so on.
        level
            The probability of the band, or None for no band. If the result has `std`, the states
            are followed by the columns "<name>_std", "<name>_lower" and "<name>_upper" for each.
        """
        listed = state_names(names, self.states.shape[1])
        return to_frame(self.states, self.std, level, listed, self._index())

    def plot(
        self,
        names: Sequence[Any] | None = None,
        *,
        states: Any = None,
        level: float | None = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the estimate with its band, the data, the `Bounds` and the outliers.

        Each state has a panel, and so has each sensor that does not simply read one state; there
        are at most eight. An outlier is an observation whose weight is below one half.

        Parameters
        ----------
        names, level
            As for `to_pandas`. A band needs `std`.
        states
            The numbers or names of the states to show, instead.
        ax
            Matplotlib axes to draw on, one for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        listed = state_names(names, self.states.shape[1])
        sides = band(self.states, self.std, level)
        estimate = Estimate(self.states, sides, level, self.weights, listed, self._index())
        return draw(estimate, self._surroundings(True), chosen_states(states, listed), ax)

    def __getstate__(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._deferred}
        plain = {"_task": None, "_labels": self._index(), "_scene": self._surroundings(False)}
        return {**vars(self), "_deferred": values, **plain}

    def __repr__(self) -> str:
        steps, n = self.states.shape
        iterations = f"{self.iterations} iteration{'' if self.iterations == 1 else 's'}"
        return (
            f"<SmoothResult: {self.status.name.lower()}, states ({steps}, {n}), "
            f"objective {self.objective:.6g}, {iterations}, {self.method}>"
        )
