"""simdkalman's nested results."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._stacks import apply, transposed
from hpsmooth.linalg._passes import System


class Result(SimpleNamespace):
    """Holds the parts that were asked for."""


class Wanted(NamedTuple):
    states: bool
    observations: bool
    covariances: bool
    single: bool  # The data were one series, without that axis.

    def part(self, system: System, means: Array, covariances: Any, group: Any = None) -> Result:
        """`covariances` are by series, or by group if `group` gives each series' own."""

        def gaussian(mean: Array, cov: Array | None) -> Result:
            if cov is not None:
                cov = np.ascontiguousarray(cov) if group is None else cov.take(group, axis=0)
            if self.single:
                return Result(mean=mean[0], cov=None if cov is None else cov[0])
            return Result(mean=np.ascontiguousarray(mean), cov=cov)

        part = Result()
        if self.states:
            part.states = gaussian(means, covariances if self.covariances else None)
        if self.observations:
            mean = apply(system.H, means)
            cov = _projected(system.H, covariances) + system.R if self.covariances else None
            if mean.shape[2] == 1:
                mean, cov = mean[:, :, 0], None if cov is None else cov[:, :, 0, 0]
            part.observations = gaussian(mean, cov)
        return part


def _projected(H: Array, P: Array) -> Array:
    """H P H' for H (1 or series, 1, m, n). For small sizes, as one long product for each series."""
    (count, steps), (m, n) = P.shape[:2], H.shape[2:]
    if m * n > 32:
        return H @ P @ transposed(H)
    pairs = np.einsum("sia,sjb->sabij", H[:, 0], H[:, 0]).reshape(-1, n * n, m * m)
    return (P.reshape(count, steps, n * n) @ pairs).reshape(count, steps, m, m)
