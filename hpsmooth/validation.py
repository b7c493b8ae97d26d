"""Chooses a setting by how well the smoother predicts steps that were held out."""

from __future__ import annotations

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpsmooth._arrays import Array, to_array, to_count, to_number
from hpsmooth._covariances import Diagonal
from hpsmooth._problem.functions import model_functions, wrap
from hpsmooth._problem.lowering import as_stack, known_targets
from hpsmooth._problem.task import Task, make_task, to_observations
from hpsmooth._solvers.settings import choice, make_settings
from hpsmooth._stacks import apply
from hpsmooth._tables import library_of
from hpsmooth.errors import ConvergenceWarning, InfeasibleError, UnobservableError
from hpsmooth.losses import Gaussian, Huber, Loss
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult
from hpsmooth.smoothing import _SOLVERS, _solve, smooth

__all__ = ["CrossValidationResult", "cross_validate"]

_SETTINGS = ("observation_loss", "transition_loss", "observation_cov", "transition_cov")
_MEDIAN_TO_STD = 1.4826  # For the absolute value of a normal variable.
_SIGNATURE = inspect.signature(smooth)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidationResult:
    """What `cross_validate` returns.

    Attributes
    ----------
    best, best_index
        The candidate with the lowest score, and its place among the `candidates`.
    scores, fold_scores
        The mean loss of a held-out observation, (candidates,) and (candidates, folds). It is
        infinite where a fit failed.
    model, arguments
        The best candidate's `Model`, and its keyword arguments for `smooth`.
    result
        Its `SmoothResult` on all the data.
    """

    best: Any
    best_index: int
    candidates: list[Any]
    scores: Array
    fold_scores: Array
    model: Model
    arguments: dict[str, Any]
    result: SmoothResult

    def __repr__(self) -> str:
        return (
            f"<CrossValidationResult: best {self.best!r} of {len(self.candidates)} candidates, "
            f"score {self.scores[self.best_index]:.4g}>"
        )


def cross_validate(
    model: Model,
    z: ArrayLike,
    *,
    vary: str | Callable[[Any], Any],
    candidates: Iterable[Any],
    folds: int | ArrayLike = 5,
    score: Callable[[Array], ArrayLike] | None = None,
    **arguments: Any,
) -> CrossValidationResult:
    """Choose among candidates by k-fold cross-validation, and smooth with the best.

    Each fold's steps are marked as missing in turn, and predicted from all the others.

    Parameters
    ----------
    model, z, **arguments
        As for `smooth`. Covariances, `callback` and `progress` apply to the last fit alone.
    vary
        "observation_loss" or "transition_loss": a candidate multiplies that loss's weight.
        "observation_cov" or "transition_cov": it multiplies that covariance. Or a function from a
        candidate to a `Model`, a dict of arguments for `smooth`, or a pair of both.
    candidates
        The values to try.
    folds
        A number k holds out every k-th step that has data. Or give an integer label for each step;
        one with a negative label is never held out.
    score
        The loss of the held-out residuals, by default `Huber()`. They are in units of each
        sensor's robust standard deviation, the same for all candidates.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an hpsmooth.Model, not {type(model).__name__}")
    if score is not None and (not callable(score) or isinstance(score, type)):
        raise TypeError(f"score must be a loss such as hs.Huber(), not {score!r}")
    if library_of(candidates) == "xarray":
        candidates = np.asarray(candidates)
    if not np.iterable(candidates) or isinstance(candidates, str):
        raise TypeError(f"candidates must be a list of values, not {type(candidates).__name__}")
    values = list(candidates)
    if not values:
        raise ValueError("candidates is empty")
    data = to_observations(z, model._structure.m)[0]
    held = _held_out(folds, np.asarray(~np.isnan(data).all(axis=1)))
    setups = [_set_up(model, arguments, vary, value) for value in values]

    residuals = np.full((len(values), *data.shape), np.nan)
    failed, problems = np.zeros((len(values), len(held)), bool), []
    for index, setup in enumerate(setups):
        fit = _Fit(data, *setup)
        for fold, steps in enumerate(held):
            try:
                residuals[index, steps] = fit.residuals(steps)
            except (InfeasibleError, UnobservableError, _UnfinishedError) as error:
                failed[index, fold] = True
                problems.append(f"candidates[{index}] without fold {fold}: {error}")
    if failed.any(axis=1).all():
        raise ValueError(f"no candidate could be fitted in every fold; {problems[0]}")
    if problems:
        message = f"{len(problems)} fits failed and were scored as infinite; {problems[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    residuals /= _units(residuals[~failed.any(axis=1)])
    counts = np.array([np.count_nonzero(~np.isnan(data[steps])) for steps in held])
    totals = np.full(failed.shape, math.inf)
    for index, fold in np.argwhere(~failed):
        totals[index, fold] = _total(score or Huber(), residuals[index, held[fold]])
    scores = totals.sum(axis=1) / counts.sum()
    best = int(scores.argmin())
    chosen, keywords = setups[best]
    result = smooth(chosen, z, **keywords)
    return CrossValidationResult(
        values[best], best, values, scores, totals / counts, chosen, keywords, result
    )


class _UnfinishedError(Exception):
    """A fit stopped before it converged."""


class _Fit:
    """One candidate, with its arguments checked once for all the folds."""

    def __init__(self, data: Array, model: Model, arguments: dict[str, Any]) -> None:
        bound = _SIGNATURE.bind(model, data, **arguments)
        bound.apply_defaults()
        given = bound.arguments
        problem = ("model", "z", "inputs", "constraints", "observation_loss", "transition_loss")
        self._task: Task = make_task(*(given[name] for name in problem))
        names = ("method", "tol", "max_iter", "covariance", "lag_one")
        settings = make_settings(*(given[name] for name in names))
        self._settings = settings._replace(covariance=None, lag_one=False)
        self._solver = choice("solver", given["solver"], _SOLVERS)
        self._guess = given["initial_guess"]

    def residuals(self, steps: NDArray[np.intp]) -> Array:
        """z - observation(x) at these steps, for the x that is estimated without them."""
        task, z = self._task, self._task.z.copy()
        z[steps] = np.nan
        fit = _solve(task._replace(z=z, complete=False), self._settings, self._solver, self._guess)
        if not fit.success:
            raise _UnfinishedError(fit.message)
        function = model_functions(task)[1]
        if function is None:
            predicted = apply(as_stack(task.model.observation), fit.states)[steps]
        else:
            predicted = function(fit.states[steps], steps)
        misfits = known_targets(task)[steps] - predicted
        if (np.isfinite(misfits) == np.isnan(task.z[steps])).any():
            raise _UnfinishedError("observation is not finite at a held-out step")
        if task.angles is not None:
            misfits[:, task.angles] = wrap(misfits[:, task.angles])
        return misfits


def _held_out(folds: Any, seen: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    """The steps of each fold."""
    if np.ndim(folds) == 0:
        count, steps = to_count("folds", folds, 2), np.flatnonzero(seen)
        if count > len(steps):
            raise ValueError(f"folds is {count}, but only {len(steps)} steps of z have data")
        return [steps[first::count] for first in range(count)]
    labels = np.asarray(folds)
    if labels.dtype.kind not in "iu" or labels.shape != seen.shape:
        raise ValueError(f"folds must be a number, or an integer for each of {len(seen)} steps")
    names = np.unique(labels[seen & (labels >= 0)])
    if not len(names):
        raise ValueError("folds holds out no step that has data")
    return [np.flatnonzero(seen & (labels == name)) for name in names]


def _set_up(
    model: Model, arguments: dict[str, Any], vary: Any, value: Any
) -> tuple[Model, dict[str, Any]]:
    """The model and the arguments of one candidate."""
    if isinstance(arguments.get("constraints"), Iterable):  # A generator serves only once.
        arguments["constraints"] = tuple(arguments["constraints"])
    if callable(vary):
        made = vary(value)
    else:
        name, factor = choice("vary", vary, _SETTINGS), to_number("each of the candidates", value)
        if name.endswith("_loss"):
            made = {name: _reweighted(name, arguments.get(name), factor)}
        else:
            made = _rescaled(model, name, factor)
    changes = dict(arguments)
    for part in made if isinstance(made, tuple) else (made,):
        if isinstance(part, Model):
            model = part
        elif isinstance(part, Mapping):
            changes.update(part)
        else:
            raise TypeError(
                "vary must return a Model, a dict of arguments for smooth, or both, not "
                f"{type(part).__name__}"
            )
    return model, changes


def _reweighted(name: str, loss: Any, factor: float) -> Any:
    if isinstance(loss, list | tuple):
        return [_reweighted(name, one, factor) for one in loss]
    if loss is None:
        return Gaussian(weight=factor)
    if not isinstance(loss, Loss):
        raise TypeError(f"{name} must be a loss such as hs.Huber(), not {loss!r}")
    return dataclasses.replace(loss, weight=loss.weight * factor)


def _rescaled(model: Model, name: str, factor: float) -> Model:
    given = getattr(model, name)
    scaled = Diagonal(given.variances * factor) if isinstance(given, Diagonal) else given * factor
    changes = {name: scaled}
    if model.cross_cov is not None:  # The correlations stay as they are.
        changes["cross_cov"] = model.cross_cov * math.sqrt(factor)
    return model.replace(**changes)


def _units(residuals: Array) -> Array:
    """For each sensor, the robust standard deviation under the candidate that predicts it best."""
    units = np.ones(residuals.shape[2])
    for sensor, sizes in enumerate(np.abs(residuals).transpose(2, 0, 1)):
        sizes = sizes[:, ~np.isnan(sizes[0])]
        if sizes.any():
            medians = _MEDIAN_TO_STD * np.median(sizes, axis=1)
            units[sensor] = medians[medians > 0].min() if medians.any() else sizes.mean()
    return units


def _total(score: Callable[[Array], ArrayLike], residuals: Array) -> float:
    seen = ~np.isnan(residuals)
    costs = to_array("what score returns", score(np.where(seen, residuals, 0.0)))
    if np.isnan(costs).any():
        raise ValueError("score returned NaN")
    return float((costs[seen] if costs.shape == seen.shape else costs).sum())
