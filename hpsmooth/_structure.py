"""What a model's arguments imply: its sizes, and its noises in square-root form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpsmooth._arrays import Array, check_finite, frozen, to_array, to_indices
from hpsmooth._covariances import Diagonal, Root, matrix_roots, prior_root, root_of, to_covariance
from hpsmooth._problem.stages import Block, Prior, Term

MAX_SIZE = 10_000  # Of a state, a noise or an observation. Sizes and their squares fit in 32 bits.
MAX_STEPS = 2**31 - 64

_FUNCTIONS = ("transition", "observation")
_PER_INTERVAL = ("transition", "transition_cov", "noise_gain", "control", "transition_offset")


def clean_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument by itself: a function, None or a read-only array of the right rank."""
    clean = dict(arguments)
    for name, value in arguments.items():
        if name == "vectorized":
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"vectorized must be True or False, not {value!r}")
        elif name in ("transition_cov", "observation_cov"):
            clean[name] = to_covariance(name, value)
        elif name in _FUNCTIONS and value is None:
            raise TypeError(f"{name} is required")
        elif value is None or (name in _FUNCTIONS and is_function(value)):
            continue
        elif name == "angles":
            angles = to_indices(name, value)
            angles.flags.writeable = False
            clean[name] = angles if len(angles) else None
        elif name.endswith("_jac"):
            if not callable(value):
                raise TypeError(f"{name} must be a function, not {type(value).__name__}")
            if not is_function(arguments[name[:-4]]):
                raise ValueError(f"{name} is given, but {name[:-4]} is not a function")
        elif name == "initial_cov":
            clean[name] = covariance = to_covariance(name, value)
            if isinstance(covariance, Diagonal) or covariance.ndim > 2:
                raise ValueError("initial_cov must be a scalar, a vector or one matrix")
        elif name.endswith(("_offset", "_mean")):
            clean[name] = _vectors(name, value)
        else:
            clean[name] = _matrices(name, value)
    if clean["control"] is not None and is_function(clean["transition"]):
        raise ValueError("control needs a matrix transition; a function gets the inputs itself")
    return clean


def is_function(value: Any) -> bool:
    return callable(value) or hasattr(value, "evaluate")


def _matrices(name: str, value: Any) -> Array:
    array = to_array(name, value)
    if array.ndim < 2:
        array = array.reshape(
            (-1, 1) if name in ("noise_gain", "control", "cross_cov") else (1, -1)
        )
    if array.ndim > 3 or 0 in array.shape[-2:]:
        raise ValueError(f"{name} must be a matrix or a stack of them, not of shape {array.shape}")
    if name == "transition" and array.shape[-1] != array.shape[-2]:
        raise ValueError(f"transition must be square, not of shape {np.shape(value)}")
    return frozen(check_finite(name, array, 3))


def _vectors(name: str, value: Any) -> Array:
    array = to_array(name, value)
    if name == "initial_mean" and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim > (1 if name == "initial_mean" else 2):
        raise ValueError(f"{name} has too many axes: its shape is {array.shape}")
    return frozen(check_finite(name, array, 2))


def _agreed(what: str, claims: list[tuple[str, int | None]]) -> int | None:
    """The size that all the arguments which reveal one agree on."""
    known = [(name, size) for name, size in claims if size is not None]
    for name, size in known:
        if size != known[0][1]:
            hint = "; for variances at each step use hs.Diagonal" if name.endswith("n_cov") else ""
            raise ValueError(
                f"the shape of {name} implies {size} {what}, "
                f"but that of {known[0][0]} implies {known[0][1]}{hint}"
            )
        if not 0 < size <= MAX_SIZE:
            raise ValueError(f"{name} implies {size} {what}; there may be 1 to {MAX_SIZE:,}")
    return known[0][1] if known else None


class Structure:
    """Sizes n, p and m (None until the data show it), and the arrays that the solvers use.

    The noise is  w = noise_root @ e  for a white e, and moves the state by  G @ e.  Components of e
    that have no effect at any step are dropped; `kept` lists the others.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        noise = root_of("transition_cov", given["transition_cov"])
        self.sensor_root = root_of("observation_cov", given["observation_cov"])
        self.sensor_scales = None  # The usual case, worked out once.
        sensors = self.sensor_root
        if (
            sensors.is_diagonal
            and not sensors.stacked
            and 0 not in sensors.values[0].tolist()
            and given["cross_cov"] is None
        ):
            self.sensor_scales = frozen(1 / sensors.values)
        self._find_sizes(given, noise)
        self.white_observation, H = None, given["observation"]  # Likewise.
        if self.sensor_scales is not None and isinstance(H, np.ndarray) and H.ndim == 2:
            self.white_observation = frozen(self.sensor_scales[:, :, None] * H)
        self.stacks = {
            name: len(value.variances if isinstance(value, Diagonal) else value)
            for name, value in given.items()
            if isinstance(value, Diagonal) or (isinstance(value, np.ndarray) and value.ndim == 3)
        }
        self.transition_offset = self._offset(given, "transition_offset", self.n)
        self.observation_offset = self._offset(given, "observation_offset", self.m)
        steps = [(name, count + (name in _PER_INTERVAL)) for name, count in self.stacks.items()]
        steps = [pair for pair in steps if pair[0] != "cross_cov"]
        for name, count in steps:
            if count != steps[0][1]:
                raise ValueError(
                    f"{name} has entries for {count} steps, but {steps[0][0]} for {steps[0][1]}; "
                    "of T steps, a transition's stacks have T-1 entries and an observation's T"
                )

        mean = given["initial_mean"]
        mean = np.zeros(self.n) + (0.0 if mean is None else mean)
        self.prior = Prior(mean, *prior_root(given["initial_cov"], self.n))

        root = noise.matrices(self.p)
        # A column of a root is zero if its diagonal entry is.
        used = root[0].diagonal() if len(root) == 1 else np.count_nonzero(root, axis=(0, 1))
        self.kept = used.nonzero()[0]
        if not len(self.kept):
            self.kept = np.zeros(1, np.intp)
        self.noise_root = root if len(self.kept) == self.p else root[:, :, self.kept]
        gain = given["noise_gain"]
        self.G = np.ascontiguousarray(self.noise_root if gain is None else gain @ self.noise_root)
        rows = np.eye(len(self.kept), self.n + len(self.kept), self.n)[None]
        # A Gaussian term on the last step's w, which nothing else touches, is harmless, and it
        # makes the row the same at every step.
        self.noises = Block(rows, [Term(frozen(np.zeros(rows.shape[:2])), MAX_STEPS)])
        self.joint_root = None
        if given["cross_cov"] is not None:
            self.joint_root = self._joint_root(given["cross_cov"], root)

    def _find_sizes(self, given: Mapping[str, Any], noise: Root) -> None:
        def axis(name: str, index: int) -> tuple[str, int | None]:
            value = given[name]
            return name, value.shape[index] if isinstance(
                value, np.ndarray
            ) and value.ndim else None

        plain = given["noise_gain"] is None
        n = _agreed("states", [
            axis("transition", -1), axis("observation", -1), axis("initial_mean", 0),
            axis("initial_cov", 0), axis("noise_gain", -2), axis("control", -2),
            ("transition_cov", noise.size if plain else None),
        ])  # fmt: skip
        if n is None and given["initial_mean"] is None:
            raise ValueError("no matrix shows how many states there are: give initial_mean")
        self.n = n or 1
        self.p = _agreed("noises", [
            ("the state", self.n) if plain else axis("noise_gain", -1),
            ("transition_cov", noise.size), axis("cross_cov", -2),
        ]) or self.n  # fmt: skip
        self.m = _agreed("observations", [
            axis("observation", -2), ("observation_cov", self.sensor_root.size),
            axis("cross_cov", -1),
        ])  # fmt: skip

    def _offset(self, given: Mapping[str, Any], name: str, size: int | None) -> Array | None:
        """(1 or steps, size), where the last axis is 1 for a scalar."""
        offset = given[name]
        if offset is None:
            return None
        if offset.ndim == 1 and size == 1 and len(offset) != 1:
            offset = offset[:, None]
        if offset.ndim and size is not None and offset.shape[-1] != size:
            raise ValueError(f"{name} must have {size} entries a step, not shape {offset.shape}")
        if offset.ndim == 2:
            self.stacks[name] = len(offset)
        return np.atleast_2d(offset)

    def _joint_root(self, cross: Array, noise_root: Array) -> Array:
        """The rows for v of the root of cov(w, v), for the steps that have a w."""
        p, m = cross.shape[-2:]
        sensor_root = self.sensor_root.matrices(m)
        if self.sensor_root.stacked:
            sensor_root = sensor_root[:-1]
        counts = {len(noise_root), len(sensor_root), len(cross) if cross.ndim == 3 else 1} - {1}
        if len(counts) > 1:
            raise ValueError(f"cross_cov must have one entry for each transition, not {len(cross)}")
        joint = np.empty((counts.pop() if counts else 1, p + m, p + m))
        joint[:, :p, :p] = noise_root @ noise_root.swapaxes(1, 2)
        joint[:, p:, p:] = sensor_root @ sensor_root.swapaxes(1, 2)
        joint[:, :p, p:], joint[:, p:, :p] = cross, cross.swapaxes(-1, -2)
        name = "the joint covariance of transition_cov, cross_cov and observation_cov"
        return matrix_roots(name, joint, len(joint) > 1)[:, p:]

    def check_steps(self, steps: int) -> None:
        for name, count in self.stacks.items():
            wanted = steps - (name in _PER_INTERVAL or name == "cross_cov")
            if count != wanted:
                raise ValueError(f"{name} has {count} entries, but {steps} steps need {wanted}")
