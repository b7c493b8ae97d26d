"""The public face of the compiled recursions: it checks arguments and shapes results."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth.linalg._chains import TridiagonalSolver, constrained_step
from hpsmooth.linalg._dense import StageSolver
from hpsmooth.reference import _checks
from hpsmooth.reference._checks import Array


class _StageFactor:
    _information: bool

    def __init__(
        self,
        A: ArrayLike,
        G: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        P0: ArrayLike,
        *,
        S: ArrayLike | None = None,
        D: ArrayLike | None = None,
    ) -> None:
        self._load(_checks.stage_matrices(A, G, Q, R, P0, S, D))
        self.refactor()

    def _load(self, matrices: _checks.StageMatrices) -> None:
        A, G, Q, R, P0, S, _ = self._matrices = matrices
        if G.shape[2] == 0:  # The recursions want a noise; this one moves nothing.
            G, R, S = np.zeros((*G.shape[:2], 1)), np.ones((len(G), 1)), None
        self._factored = False
        self._noises, self._has_equality = G.shape[2], len(matrices.D) > 0
        self._solver = StageSolver(self._information, A, G, Q, R, P0, S)

    def refactor(self, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> None:
        """Factor again, with a new `Q` or `R` where one is given."""
        if Q is not None or R is not None:
            self._load(_checks.stage_weights(self._matrices, Q, R))
        self._factored = False
        self._solver.factor()
        if self._has_equality:
            self._factor_equality()
        self._factored = True

    def _factor_equality(self) -> None:
        """Factor D C D', where C is the covariance of the last state."""
        D = self._matrices.D
        spread = self._final_spread(D)
        try:
            self._equality = TridiagonalSolver(spread[None], np.empty((0, *spread.shape)), 0)
        except np.linalg.LinAlgError:
            raise np.linalg.LinAlgError(
                f"D E^-1 D' is not positive definite at stage {len(self._matrices.A)}: "
                "the rows of D depend on each other, or fix what nothing can move"
            ) from None

    def _final_spread(self, D: Array) -> Array:
        return np.array([-D @ self._response(row)[: D.shape[1], -1] for row in D])

    def _vectors(self) -> Array:
        N, n, _ = self._matrices.G.shape
        return np.zeros((2 * n + self._noises, N + 1))

    def _response(self, force: Array) -> Array:
        """The solution when the only vector is this gradient in the last state."""
        vectors = self._vectors()
        vectors[: len(force), -1] = force
        return self._solver.solve(vectors, np.zeros(len(force)))

    def _check_factored(self) -> None:
        if not self._factored:
            raise np.linalg.LinAlgError("the last factorization failed; call refactor first")

    def solve(
        self, q: ArrayLike, r: ArrayLike, f: ArrayLike, x0: ArrayLike, d: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        """Return x (N+1, n), w (N, p) and the multipliers of `D x[N] = d`."""
        self._check_factored()
        q, r, f, x0, d = _checks.stage_vectors(self._matrices, q, r, f, x0, d)
        n, p, D = len(x0), r.shape[1], self._matrices.D
        vectors = self._vectors()
        vectors[:n], vectors[n : n + p, :-1], vectors[-n:, :-1] = q.T, r.T, f.T
        answer = self._solver.solve(vectors, x0)
        multipliers = d
        if len(D):
            multipliers = self._equality.solve((D @ answer[:n, -1] - d)[None])[0]
            answer += self._response(multipliers @ D)
        return answer[:n].T.copy(), answer[n : n + p, :-1].T.copy(), multipliers


class InformationFactor(_StageFactor):
    """Algorithms 1 and 2 of Frison et al. (2015), the forward information recursion.

    Over N intervals it solves::

        minimize    sum of x'Qx/2 + q'x + w'Rw/2 + r'w + w'Sx,  plus  (x[0] - x0)'P0(x[0] - x0)/2
        subject to  x[k+1] = A[k] x[k] + G[k] w[k] + f[k]  and  D x[N] = d

    `A` is (N, n, n), `G` (N, n, p), `Q` (N+1, n, n), `R` (N, p, p) or diagonal (N, p), and `S`
    (N, p, n). The weights are information matrices. `Q[0] + P0` must be positive definite, and each
    `[A G]` of full row rank; otherwise `numpy.linalg.LinAlgError` names the matrix and the stage.
    """

    _information = True

    @property
    def final_information(self) -> Array:
        """The information matrix of the last state, before the terminal equality."""
        self._check_factored()
        root = self._solver.final_root()
        return root @ root.T

    def _final_spread(self, D: Array) -> Array:
        return self._solver.final_spread(D)


class RiccatiFactor(_StageFactor):
    """The problem of `InformationFactor`, by the backward Riccati recursion.

    It only needs the problem without `D` to be strictly convex.
    """

    _information = False


class TridiagonalFactor:
    """The Cholesky factor of a symmetric positive definite block tridiagonal matrix.

    `diagonal` is (T, n, n), and `lower[k]` is block (k+1, k). `order` is where the elimination
    starts: "forward" (Rauch, Tung and Striebel), "backward" (Mayne) or at both ends, "two-filter"
    (Mayne and Fraser). The last factors the halves of a long chain on two threads.
    """

    def __init__(self, diagonal: ArrayLike, lower: ArrayLike, order: str = "forward") -> None:
        blocks, links = _checks.tridiagonal_blocks(diagonal, lower, order)
        self._shape = count, _ = blocks.shape[:2]
        middle = {"forward": count - 1, "backward": 0, "two-filter": count // 2}[order]
        self._solver = TridiagonalSolver(blocks, links, middle)

    def solve(self, rhs: ArrayLike) -> Array:
        """The solution for a right-hand side of shape (T, n)."""
        return self._solver.solve(_checks.tridiagonal_rhs(rhs, *self._shape))

    @property
    def log_determinant(self) -> float:
        """The natural logarithm of the matrix's determinant."""
        return self._solver.log_determinant()


def newton_step(
    mu: float,
    s: ArrayLike,
    y: ArrayLike,
    u: ArrayLike,
    b: ArrayLike,
    d: ArrayLike,
    B: ArrayLike,
    diagonal: ArrayLike,
    lower: ArrayLike,
) -> tuple[Array, Array, Array]:
    """The constrained Newton step (ds, dy, du) of Bell, Burke and Pillonetto (2009).

    It is Newton's step on `s + b + B y = 0`, `C y + B'u + d = 0` and `s u = mu`, where C is the
    block tridiagonal matrix of `diagonal` and `lower`. `s`, `u` and `b` are (T, l), `y` and `d` are
    (T, n), and `B` is (T, l, n).
    """
    arguments = _checks.newton_arguments(mu, s, y, u, b, d, B, diagonal, lower)
    return constrained_step(*arguments)
