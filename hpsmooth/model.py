"""The state-space model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpsmooth._arrays import Array, frozen
from hpsmooth._clock import restore, store
from hpsmooth._covariances import Diagonal
from hpsmooth._simulation import simulate
from hpsmooth._structure import Structure, clean_arguments, is_function

__all__ = ["Diagonal", "Model"]

_Function: TypeAlias = Callable[[Any, Any], Any]

_FORMAT = 1  # Of the pickle.
_DYNAMICS = frozenset({"transition", "transition_cov", "noise_gain", "control"})


class Model:
    """A state-space model, as an immutable value::

        x[k+1] = transition(x[k], u[k]) + transition_offset[k] + noise_gain[k] @ w[k]
        z[k]   = observation(x[k], u[k]) + observation_offset[k] + v[k]

    with `w ~ transition_cov`, `v ~ observation_cov` and `x[0] ~ (initial_mean, initial_cov)`.
    Over T steps, a stack of the transition has T-1 entries, and one of the observation T.

    Parameters
    ----------
    transition, observation
        A matrix, a stack of matrices, or a function `f(x, u)` from (K, n) states and the K matching
        rows of `inputs` (or the step numbers, without inputs) to (K, outputs).
    transition_cov, observation_cov
        A scalar, a vector of variances, a matrix, a stack of matrices or a `Diagonal`. They may be
        singular or zero.
    initial_mean, initial_cov
        The prior on `x[0]`. Without `initial_cov`, or with `inf` on its diagonal, it is diffuse.
    noise_gain, control
        (n, p) and (n, q), or stacks. `control @ inputs[k]` is added to a matrix transition.
    transition_offset, observation_offset
        A vector, or one for each step.
    cross_cov
        cov(w[k], v[k]): (p, m), or a stack of T-1.
    transition_jac, observation_jac
        The Jacobian of a function, (K, outputs, n). By default it is found by differences.
    vectorized
        False if the functions take one step at a time.
    angles
        The indices of the observations that are angles in radians. Their residuals wrap.
    """

    transition: Any
    transition_cov: Array | Diagonal
    observation: Any
    observation_cov: Array | Diagonal
    initial_mean: Array
    initial_cov: Array | None
    noise_gain: Array | None
    control: Array | None
    transition_offset: Array | None
    observation_offset: Array | None
    cross_cov: Array | None
    transition_jac: _Function | None
    observation_jac: _Function | None
    vectorized: bool
    angles: NDArray[np.intp] | None
    _arguments: dict[str, Any]
    _structure: Structure
    _linear: bool
    _clock: Any  # The time stamps of a model from `hpsmooth.models`, or None.

    def __init__(
        self,
        *,
        transition: ArrayLike | _Function,
        transition_cov: ArrayLike | Diagonal,
        observation: ArrayLike | _Function,
        observation_cov: ArrayLike | Diagonal,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        noise_gain: ArrayLike | None = None,
        control: ArrayLike | None = None,
        transition_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        cross_cov: ArrayLike | None = None,
        transition_jac: _Function | None = None,
        observation_jac: _Function | None = None,
        vectorized: bool = True,
        angles: ArrayLike | None = None,
    ) -> None:
        arguments = clean_arguments({
            "transition": transition, "transition_cov": transition_cov,
            "observation": observation, "observation_cov": observation_cov,
            "initial_mean": initial_mean, "initial_cov": initial_cov,
            "noise_gain": noise_gain, "control": control,
            "transition_offset": transition_offset, "observation_offset": observation_offset,
            "cross_cov": cross_cov, "transition_jac": transition_jac,
            "observation_jac": observation_jac, "vectorized": vectorized, "angles": angles,
        })  # fmt: skip
        structure = Structure(arguments)
        vars(self).update(
            arguments,
            initial_mean=frozen(structure.prior.mean.view()),
            _arguments=arguments,
            _structure=structure,
            _linear=not (is_function(transition) or is_function(observation)),
            _clock=None,
        )

    def replace(self, **changes: Any) -> Model:
        """A model with these arguments changed."""
        model = Model(**{**self._arguments, **changes})
        if _DYNAMICS.isdisjoint(changes):
            vars(model)["_clock"] = self._clock
        return model

    def sample(
        self,
        steps: int,
        rng: np.random.Generator | int | None = None,
        *,
        inputs: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Simulate the states (steps, n) and the observations (steps, m).

        `rng` is a NumPy generator or a seed. The first state is `initial_state`, or else is drawn
        from the prior, in which case the diffuse states start at their `initial_mean`.
        """
        return simulate(self, steps, rng, inputs, initial_state)

    def _with_clock(self, clock: Any) -> Model:
        model = object.__new__(Model)
        vars(model).update(vars(self), _clock=clock)
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Model cannot be changed; use model.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Model cannot be changed")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return all(_same(getattr(self, name), getattr(other, name)) for name in self._arguments)

    def __hash__(self) -> int:
        return hash((self._structure.n, self._structure.p, self._structure.m))

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, **store(self._arguments, self._clock)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                f"this Model was stored in format {state['format']}; upgrade hpsmooth to read it"
            )
        arguments, clock = restore(state)
        Model.__init__(self, **arguments)
        vars(self)["_clock"] = clock

    def __repr__(self) -> str:
        structure = self._structure
        traits = [f"{structure.n} states", f"{structure.p} noises"]
        if structure.m is not None:
            traits.append(f"{structure.m} observations")
        traits = [trait[:-1] if trait.startswith("1 ") else trait for trait in traits]
        if structure.stacks:
            traits.append("time-varying")
        if not structure.prior.informed.all():
            traits.append("diffuse start")
        return f"<Model: {'linear' if self._linear else 'nonlinear'}, {', '.join(traits)}>"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Diagonal) and isinstance(other, Diagonal):
        one, other = one.variances, other.variances
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return type(one) is type(other) and bool(one == other)
