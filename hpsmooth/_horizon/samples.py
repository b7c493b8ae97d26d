"""What an estimator remembers, and the checks of what each sample brings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array, frozen, to_array
from hpsmooth._covariances import Diagonal, root_of, to_covariance
from hpsmooth._problem.functions import Function
from hpsmooth._problem.task import Task
from hpsmooth._runge_kutta import _RungeKutta
from hpsmooth._structure import MAX_SIZE, is_function
from hpsmooth._times import step_length
from hpsmooth.model import Model

# Arguments of the model for one step, at their full shapes. "dt" is a Runge-Kutta step's length.
Changes = Mapping[str, Any]

_REMEMBERED = 32  # Time steps, since a clock's jitter often takes just a few values.
_FLOAT = np.dtype(np.float64)
UNCHANGED: Changes = {}
MOTION = ("transition", "transition_cov", "noise_gain", "control", "transition_offset", "cross_cov")
SENSING = ("observation", "observation_cov", "observation_offset")

# record(kind, fields) makes a named tuple without running Python code, where microseconds count.
record = tuple.__new__


class Interval(NamedTuple):
    """How a step is reached from the one before."""

    inputs: Array | None
    changes: Changes


class Sample(NamedTuple):
    z: Array
    inputs: Array | None
    changes: Changes
    interval: Interval


class History(NamedTuple):
    """All that an estimator knows. A call that succeeds replaces it whole.

    A prior is one array, whose rows are the mean, the root and `informed`.
    """

    first: int  # The step of the oldest sample.
    samples: tuple[Sample, ...]
    prior: Array
    states: Array  # The last solution.
    upcoming: Array | None = None  # The prior on the second state, once the window is full.
    pending: Interval | None = None  # From a `predict` whose sample has not come.

    def extended(self, sample: Sample) -> History:
        """The next window. Its `states` lack the newest."""
        first, samples, prior, states, upcoming, _ = self
        if upcoming is None:
            return History(first, (*samples, sample), prior, states)
        return History(first + 1, (*samples[1:], sample), upcoming, states[1:])


class Reader:
    """Checks a sample's arguments, and completes them from the model's stacks."""

    def __init__(self, model: Model) -> None:
        self.model, self.structure = model, model._structure
        self.m = self.structure.m
        self.q = None if model.control is None else model.control.shape[-1]
        self._runge_kutta = isinstance(model.transition, _RungeKutta)
        self._stacked: dict[tuple[str, ...], list[str]] = {
            names: [name for name in names if name in self.structure.stacks]
            for names in (MOTION, SENSING)
        }
        self._untimed = model._clock is not None and model._clock.last_step is None
        self.is_steady = not (self.structure.stacks or self._runge_kutta or self._untimed)
        self._last: dict[tuple[str, ...], Changes] = {MOTION: UNCHANGED, SENSING: UNCHANGED}
        self._timed: dict[float, Changes] = {}

    def observation(self, z: Any, step: int) -> Array:
        values = z.copy() if type(z) is np.ndarray and z.dtype is _FLOAT else to_array("z", z)
        if values.shape != (self.m,):
            if self.m is not None and not values.ndim and np.isnan(values):
                return np.full(self.m, np.nan)
            size = self.m or min(max(values.size, 1), MAX_SIZE)
            if values.size != size or values.squeeze().ndim > 1:
                raise ValueError(f"z has shape {values.shape} at step {step}, not ({size},)")
            values = values.reshape(size)
        listed = values.tolist()
        if math.inf in listed or -math.inf in listed:
            raise ValueError(f"z is infinite at step {step}; mark a missing value with NaN")
        return values

    def inputs(self, inputs: Any, step: int) -> Array:
        values = to_array("inputs", inputs)
        if values.shape != (self.q,):
            if values.size != (self.q or values.size or 1) or values.squeeze().ndim > 1:
                raise ValueError(
                    f"inputs has shape {values.shape} at step {step}, not ({self.q or 'q'},)"
                )
            values = values.reshape(-1)
        if not all(map(math.isfinite, values.tolist())):
            raise ValueError(f"inputs must be finite, but is {values} at step {step}")
        return values

    def step_length(self, dt: Any) -> float:
        if self.model._clock is None:
            raise ValueError(
                "dt needs a continuous-time model from hpsmooth.models; for any other, give the "
                "step's transition and transition_cov"
            )
        return step_length("dt", dt)

    def motion(self, step: int, dt: Any, given: Changes, q: int | None) -> Changes:
        """For the interval that ends at `step`."""
        known: Changes = UNCHANGED
        if dt is not None:
            length = self.step_length(dt)
            if length not in self._timed:
                if len(self._timed) == _REMEMBERED:
                    del self._timed[next(iter(self._timed))]
                found = self.model._clock.interval(length)
                if self._runge_kutta:
                    found = {"dt": length, "transition_cov": found["transition_cov"]}
                self._timed[length] = found
            known = self._timed[length]
            if not given and known.keys() >= set(self._stacked[MOTION]):
                return known
        elif self._untimed:
            raise ValueError(f"dt is required at step {step}: the model has only one time")
        elif self._runge_kutta:
            lengths = self.model.transition._lengths
            if np.ndim(lengths) and step > len(lengths):
                raise ValueError(f"dt is required at step {step}: the model's times have run out")
            known = {"dt": float(lengths[step - 1] if np.ndim(lengths) else lengths)}
        return self._changes(MOTION, step, known, given, (self.m or 1, q))

    def sensing(self, step: int, given: Changes, m: int) -> Changes:
        return self._changes(SENSING, step, UNCHANGED, given, (m, None))

    def successor(self, state: Array, interval: Interval, step: int) -> Array:
        """The state at `step` if the interval that leads to it has no noise."""
        model, (inputs, changes) = self.model, interval
        transition = changes.get("transition", model.transition)
        if "dt" in changes:
            transition = _RungeKutta(transition._dynamics, changes["dt"])
        if is_function(transition):
            task = Task(model, np.empty((0, 0)), True)
            function = Function("transition", transition, None, task, len(state))
            function.inputs = np.array([step - 1 if inputs is None else inputs])
            ahead = function(state[None], np.zeros(1, np.intp))[0]
        else:
            ahead = transition @ state
        control = changes.get("control", model.control)
        offset = changes.get("transition_offset", model.transition_offset)
        if control is not None:
            ahead += control @ inputs
        return ahead if offset is None else ahead + offset

    def _changes(
        self,
        names: tuple[str, ...],
        step: int,
        known: Changes,
        given: Changes,
        sizes: tuple[int, int | None],
    ) -> Changes:
        """The very object of the last sample if they are equal, which shows a steady window."""
        changes = dict(known)
        for name, value in given.items():
            try:
                changes[name] = self._checked(name, value, *sizes)
            except ValueError as error:
                raise ValueError(f"{error}, at step {step}") from None
        for name in self._stacked[names]:
            index, count = step - (names is MOTION), self.structure.stacks[name]
            if name in changes:
                continue
            if index >= count:
                timed = names is MOTION and self.model._clock is not None
                raise ValueError(
                    f"the model's {name} has {count} entries, and none for step {step}; give "
                    f"{'dt' if timed else name} with the sample"
                )
            changes[name] = self.entry(name, index, *sizes)
        last = self._last[names]
        if not changes:
            return UNCHANGED
        if changes.keys() != last.keys() or not all(
            np.array_equal(value, last[name]) for name, value in changes.items()
        ):
            self._last[names] = changes
        return self._last[names]

    def _shape(self, name: str, m: int, q: int | None) -> tuple[int, ...]:
        n, p = self.structure.n, self.structure.p
        return {
            "transition": (n, n), "transition_cov": (p, p), "noise_gain": (n, p),
            "control": (n, q or 1), "transition_offset": (n,), "cross_cov": (p, m),
            "observation": (m, n), "observation_cov": (m, m), "observation_offset": (m,),
        }[name]  # fmt: skip

    def entry(self, name: str, index: int, m: int, q: int | None) -> Array:
        """The model's own value at a step, at its full shape."""
        shape, value = self._shape(name, m, q), getattr(self.model, name)
        if value is None:
            return np.eye(shape[0], shape[1]) if name == "noise_gain" else np.zeros(shape)
        if name in self.structure.stacks:
            value = (value.variances if isinstance(value, Diagonal) else value)[index]
        if len(shape) == 1:
            return np.zeros(shape) + value
        return value * np.eye(shape[0]) if value.ndim < 2 else np.asarray(value)

    def _checked(self, name: str, given: Any, m: int, q: int | None) -> Array:
        function = "transition" if name == "control" else name
        if is_function(given) or is_function(getattr(self.model, function)):
            raise ValueError(f"a sample may bring {name} only as a matrix, to a matrix {function}")
        shape, value = self._shape(name, m, q), to_array(name, given)
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite")
        if name.endswith("n_cov") and value.shape in ((), shape[:1], shape):
            root_of(name, to_covariance(name, value))
            value = value * np.eye(shape[0]) if value.ndim < 2 else value
        elif name.endswith("_offset") and not value.ndim:
            value = np.full(shape, value)
        elif value.ndim < 2 and 1 in shape and value.size == math.prod(shape):
            value = value.reshape(shape)
        if value.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, not {value.shape}")
        return frozen(value)
