"""Calls the user's functions, checks what they return, and differentiates them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array, first_place, to_array
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._problem.differences import Differences
from hpsmooth._problem.task import Task
from hpsmooth._structure import is_function
from hpsmooth.constraints import NonlinearConstraint

Steps = NDArray[np.intp]

_FLOAT = np.dtype(np.float64)
_FEW = 1 << 13  # Numbers, for which a call's overhead is a good part of its cost.


def wrap(angles: Array) -> Array:
    """Into [-pi, pi], leaving small angles exactly as they are."""
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))


class Function:
    """A function of the state, or of (previous state, state) side by side if `coupled`.

    Its steps index `inputs`. Errors count them from `first`.
    """

    def __init__(
        self,
        name: str,
        function: Any,
        jacobian: Callable[..., Any] | None,
        task: Task,
        outputs: int | None,
        *,
        coupled: bool = False,
        angles: Steps | None = None,
    ) -> None:
        self.name, self.outputs, self.coupled, self.inputs = name, outputs, coupled, task.inputs
        self._function, self._jacobian = function, jacobian
        self._n, self._vectorized = task.model._structure.n, task.model.vectorized
        self._differences = Differences(self._n * (1 + coupled), angles)
        self._called, self.first = False, 0
        self._merges = self._vectorized and jacobian is None

    @property
    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def _call(self, name: str, function: Any, x: Array, steps: Steps) -> Array:
        """The function may change x and the steps, and may later change what this returns."""
        u = steps if self.inputs is None else self.inputs.take(steps, axis=0)
        states = (x[:, : self._n].copy(), x[:, self._n :].copy()) if self.coupled else (x,)
        if hasattr(function, "evaluate"):
            answer = function.evaluate(*states, u, steps.copy())
        elif self._vectorized:
            answer = function(*states, u)
        else:
            answer = [self._joined(name, function(*row)) for row in zip(*states, u, strict=True)]
        if type(answer) is np.ndarray and answer.dtype is _FLOAT and answer.flags.carray:
            return answer
        if answer is None or (type(answer) is list and any(entry is None for entry in answer)):
            raise TypeError(f"{name} returned None")
        return to_array(f"what {name} returns", self._joined(name, answer))

    def _joined(self, name: str, answer: Any) -> Any:
        if self.coupled and name != self.name and isinstance(answer, tuple) and len(answer) == 2:
            parts = (np.atleast_1d(to_array(f"what {name} returns", part)) for part in answer)
            return np.concatenate(np.broadcast_arrays(*parts), axis=-1)
        return answer

    def _misshapen(self, name: str, x: Array, found: tuple[int, ...], wanted: str) -> ValueError:
        hint = ". If it takes one step at a time, make the model with vectorized=False"
        return ValueError(
            f"{name} returned shape {found} for {len(x)} steps, not ({len(x)}, {wanted})"
            + (hint if self._vectorized else "")
        )

    def _values(self, x: Array, steps: Steps) -> Array:
        """Like `_call`, with the shape checked."""
        values = self._call(self.name, self._function, x, steps)
        if values.shape == (len(x), self.outputs):
            return values
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2 or values.shape != (len(x), self.outputs or values.shape[1] or 1):
            raise self._misshapen(self.name, x, values.shape, str(self.outputs or "outputs"))
        self.outputs = values.shape[1]
        return values

    def __call__(self, x: Array, steps: Steps) -> Array:
        """(K, outputs), possibly with NaN."""
        with np.errstate(all="ignore"):  # A trial point may lie outside its domain.
            return self.expand(x, steps, None)[0]

    def expand(self, x: Array, steps: Steps, spread: Array | None) -> tuple[Array, Array | None]:
        """The values; and given a `spread`, the differences if they are cheap in the same call.

        It is for the caller to silence NumPy's warnings.
        """
        count, columns = x.shape
        if not count:
            return np.empty((0, self.outputs or 1)), None
        # A function of one step may pass for one of many, if their number is one of its sizes.
        doubtful, self._called = not self._called, True
        if (
            spread is not None
            and self._merges
            and not doubtful
            and 2 * count * columns * columns <= _FEW
        ):
            return self._differences(self._values, x, steps, None, spread)
        values = self._values(x.copy(), steps.copy()).copy()
        if doubtful and count in (self._n, self.outputs):
            self._values(np.tile(x, (2, 1)), np.tile(steps, 2))
        return values, None

    def jacobian(self, x: Array, steps: Steps, values: Array, spread: Array) -> Array:
        """(K, outputs, columns of x) at x, where the function has these values."""
        shape = (*values.shape, x.shape[1])
        if not len(x):
            return np.empty(shape)
        if self._jacobian is None:
            return self.differences(x, steps, values, spread)
        name = f"{self.name}: jac" if self.name.endswith(")") else f"{self.name}_jac"
        with np.errstate(all="ignore"):
            given = self._call(name, self._jacobian, x.copy(), steps.copy())
        if given.shape == shape[1:] and self._vectorized:
            return np.array(np.broadcast_to(given, shape), order="C")
        if given.shape[:1] != shape[:1] or [d for d in given.shape if d != 1] != [
            d for d in shape if d != 1
        ]:
            raise self._misshapen(name, x, given.shape, f"{shape[1]}, {shape[2]}")
        return given.reshape(shape).copy()

    def differences(self, x: Array, steps: Steps, values: Array, spread: Array) -> Array:
        """Central differences, or one-sided ones at the edge of the function's domain."""
        x, values = np.ascontiguousarray(x), np.ascontiguousarray(values)
        with np.errstate(all="ignore"):
            return self._differences(self._values, x, steps.copy(), values, spread)[1]

    def require_finite(self, values: Array, steps: Steps, where: str) -> None:
        if not all_finite(np.ascontiguousarray(values)):
            what = self.name if values.ndim == 2 else f"the Jacobian of {self.name}"
            place = first_place(~np.isfinite(values))
            step = self.first + steps[place[0]]
            raise ValueError(f"{what} is {values[place]} at step {step}, {where}")


def model_functions(task: Task) -> tuple[Function | None, Function | None]:
    """The transition and the observation, each None if it is a matrix."""
    model, transition, observation = task.model, None, None
    if is_function(model.transition):
        transition = Function(
            "transition", model.transition, model.transition_jac, task, model._structure.n
        )
    if is_function(model.observation):
        observation = Function(
            "observation", model.observation, model.observation_jac, task, task.z.shape[1],
            angles=task.angles,
        )  # fmt: skip
    return transition, observation


def constraint_function(task: Task, index: int) -> Function | None:
    """None if that constraint is not nonlinear."""
    one = task.constraints[index]
    if not isinstance(one, NonlinearConstraint):
        return None
    name = f"constraints[{index}] (NonlinearConstraint)"
    return Function(name, one.fun, one.jac, task, None, coupled=one.coupled)
