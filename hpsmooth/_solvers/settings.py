"""The options of a solve, and the reporting of its iterations."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from hpsmooth._arrays import to_count, to_number
from hpsmooth._solvers.solver import METHODS
from hpsmooth.results import Iteration


class Settings(NamedTuple):
    method: str = "auto"
    tol: float = 1e-8
    max_iter: int | None = None
    covariance: str | None = None
    lag_one: bool = False

    @property
    def wants_moments(self) -> bool:
        return self.covariance is not None or self.lag_one


def choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def make_settings(method: Any, tol: Any, max_iter: Any, covariance: Any, lag_one: Any) -> Settings:
    return Settings(
        choice("method", method, METHODS),
        to_number("tol", tol, 0, 1),
        None if max_iter is None else min(to_count("max_iter", max_iter, 1), 10**9),
        choice("covariance", covariance, (None, "diagonal", "full")),
        bool(lag_one),
    )


class Monitor:
    """Passes each iteration to the user's callback and to a progress display on stderr."""

    def __init__(self, callback: Callable[[Iteration], Any] | None, progress: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}")
        self._callback, self._progress, self._bar = callback, progress, None
        if progress:
            try:
                from tqdm.auto import tqdm
            except ImportError:
                return
            self._bar = tqdm(desc="hpsmooth", unit=" iterations")

    def __call__(self, iteration: Iteration) -> bool:
        """Returns whether to stop: the callback returned True or raised StopIteration."""
        if self._progress:
            figures = f"objective {iteration.objective:.8g}, error {iteration.error:.1e}"
            if self._bar is None:
                print(f"hpsmooth: iteration {iteration.iteration}, {figures}", file=sys.stderr)
            else:
                self._bar.set_postfix_str(figures, refresh=False)
                self._bar.update()
        if self._callback is None:
            return False
        try:
            answer = self._callback(iteration)
        except StopIteration:
            return True
        return type(answer).__name__ in ("bool", "bool_") and bool(answer)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
