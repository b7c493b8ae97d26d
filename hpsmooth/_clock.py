"""What a model remembers of continuous time, and how that is stored.

A stored model holds only plain data and the user's own functions. The keys here are a part of its
format, whatever becomes of the classes.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpsmooth._discretize import LinearDynamics
from hpsmooth._runge_kutta import NonlinearDynamics, _RungeKutta
from hpsmooth._times import step_length

Dynamics = LinearDynamics | NonlinearDynamics


@dataclass(frozen=True, eq=False)
class Clock:
    """The number of stamps, and how to take a step of any length."""

    dynamics: Dynamics
    count: int
    last_step: float | None

    def interval(self, dt: float | datetime.timedelta | np.timedelta64) -> dict[str, Any]:
        """The transition, transition_cov and, if there is one, control of a step of length dt."""
        return self.dynamics.one_step(step_length("dt", dt))

    def scaled(self, factor: float) -> Clock:
        """With that much more noise."""
        data = self.dynamics.data()
        dynamics = _dynamics({**data, "diffusion": factor * data["diffusion"]})
        return Clock(dynamics, self.count, self.last_step)


def _dynamics(data: dict[str, Any]) -> Any:
    return (NonlinearDynamics if callable(data["drift"]) else LinearDynamics)(**data)


def store(arguments: dict[str, Any], clock: Clock | None) -> dict[str, Any]:
    """A model's arguments and clock, as plain data."""
    transition = arguments["transition"]
    if isinstance(transition, _RungeKutta):
        transition = {"dynamics": transition._dynamics.data(), "lengths": transition._lengths}
    times = None
    if clock is not None:
        times = {
            "dynamics": clock.dynamics.data(),
            "count": clock.count,
            "last_step": clock.last_step,
        }
    return {"arguments": {**arguments, "transition": transition}, "clock": times}


def restore(state: dict[str, Any]) -> tuple[dict[str, Any], Clock | None]:
    transition, times = state["arguments"]["transition"], state["clock"]
    if type(transition) is dict:
        transition = _RungeKutta(_dynamics(transition["dynamics"]), transition["lengths"])
    clock = times and Clock(_dynamics(times["dynamics"]), times["count"], times["last_step"])
    return {**state["arguments"], "transition": transition}, clock
