"""The linear system of an interior-point iteration, at a cost that follows the Hessian's non-zeros.

    [ G'CG + D   -A ] [dy]
    [   -A'      -P ] [du]

C is the damped Hessian, G lifts y to the prices, and A holds the auxiliary variables. Without the
ties between different contracts the matrix factorises with hardly any fill, and conjugate gradients
then put those back.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.solve.fast.tuning import Tuning


class Saddle:
    """Factorises and solves the system. `frame` is its upper triangle without G'CG or diagonal."""

    def __init__(self, lift: Any, own: Any, square: Any, owners: Ints, tuning: Tuning) -> None:
        self._tuning = tuning
        self.lift = lift
        self.lift_back = lift.T.tocsr()
        self.own = own
        self.own_back = own.T.tocsr()
        count = own.shape[0]
        size = sum(own.shape)
        beside = sp.vstack([-own, -sp.triu(square, k=1)])
        self.frame = sp.hstack([sp.csc_array((size, count)), beside], format="csc")
        self._own_diagonal = square.diagonal()
        self._owners = owners
        self._matrix = sp.csc_array(self.frame + sp.eye_array(size))
        self._factors: Any = None
        self._rest: Any = None

    def prepare(self, curvature: Any, *, whole: bool = False) -> None:
        """Set the curvature C. Ties between contracts are factorised only if `whole` is true."""
        self._curvature = curvature
        entries = curvature.tocoo()
        near = (self._owners[entries.row] == self._owners[entries.col]) | whole
        kept, rest = (
            sp.csr_array((entries.data[m], (entries.row[m], entries.col[m])), entries.shape)
            for m in (near, ~near)
        )
        self._rest = rest if rest.nnz else None
        square = self.lift_back @ kept @ self.lift
        self._diagonal = square.diagonal() * (1 + 1e-12)
        size = self.frame.shape[0]
        square.resize((size, size))
        matrix = sp.csc_array(sp.triu(square, k=1) + self.frame + sp.eye_array(size))
        matrix.sort_indices()
        # Ordering costs more than factorising, so it is kept while the pattern stays.
        if not all(
            np.array_equal(getattr(matrix, part), getattr(self._matrix, part))
            for part in ("indptr", "indices")
        ):
            self._factors = None
        self._matrix = matrix

    def solve(
        self, diagonal: Floats, ridge: Floats, own_ridge: Floats, right: Floats
    ) -> Floats | None:
        """Return the solution for the side `right`, or None if rounding defeats the solve.

        `diagonal` is D. The ridges stand in for zeros on the diagonal.
        """
        total = self._diagonal + diagonal
        self._matrix.data[self._matrix.indptr[1:] - 1] = np.concatenate(
            [np.where(total > 0, total, ridge), -self._own_diagonal - own_ridge]
        )
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._matrix, upper=True)
            else:
                self._factors.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return None
        move = self._factors.solve(right)
        if self._rest is not None:
            move = self._refined(move)
            if move is None:
                self.prepare(self._curvature, whole=True)
                return self.solve(diagonal, ridge, own_ridge, right)
        return move if np.isfinite(move).all() else None

    def _refined(self, move: Floats) -> Floats | None:
        """Put the ties between contracts back into `move`, by preconditioned conjugate gradients.

        Returns None if the iterations are slow, and the whole matrix is to be factorised instead.
        `image` is the factorised matrix times `direction`.
        """
        count = len(self._diagonal)

        def rest(vector: Floats) -> Floats:
            return self.lift_back @ (self._rest @ (self.lift @ vector[:count]))

        residual, direction, image = np.zeros((3, len(move)))
        residual[:count] = -rest(move)
        enough = 0.0
        last = 1.0
        for _ in range(self._tuning.most_gradients):
            correction = self._factors.solve(residual)
            energy = float(correction @ residual)
            enough = enough or self._tuning.energy_left * energy
            if energy <= max(enough, 0.0):
                return move + correction
            direction = correction + energy / last * direction
            image = residual + energy / last * image
            product = image.copy()
            product[:count] += rest(direction)
            length = energy / (direction @ product)
            move = move + length * direction
            residual = residual - length * product
            last = energy
        return None
