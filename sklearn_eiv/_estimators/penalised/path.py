"""scikit-learn's elastic net along a path of penalties, with weights, and with ridge by one SVD."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import enet_path

from ..._utils.linalg import EPS, Array, psd_inverse

# An unpenalised refit is made only with this many rows for each column. With fewer it is noisy.
ROWS_PER_RELAXED_COLUMN = 3
# Ridge's grid starts at this many times the total variance, which shrinks every direction by 99%.
_RIDGE_GRID_TOP = 100


@dataclass(frozen=True)
class Options:
    """The estimator's parameters that are the same for every penalty."""

    fit_intercept: bool
    positive: bool
    relaxed: bool
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Path:
    """The solutions, with the penalties on the last axis."""

    coef: Array
    intercept: Array
    dual_gap: Array
    n_iter: list[int]


@dataclass(frozen=True)
class Problem:
    """Rows that are centred and scaled by their weights, so that the plain objective is right."""

    X: Array
    y: Array
    centre: Array
    y_centre: float
    n: float  # the rows that the weights count
    options: Options

    @classmethod
    def from_rows(cls, X: Array, y: Array, weight: Array, options: Options) -> "Problem":
        """Return the problem for complete rows."""
        share = weight / weight.sum()
        centre = np.zeros(X.shape[1])
        y_centre = 0.0
        if options.fit_intercept:
            # Measuring from a row first leaves a constant column exactly zero.
            centre = X[0] + share @ (X - X[0])
            y_centre = float(y[0] + share @ (y - y[0]))
        root_weight = np.sqrt(share * len(y))
        # Coordinate descent reads whole columns, and would copy an array in C order.
        scaled = np.subtract(X, centre, order="F")
        scaled *= root_weight[:, None]
        n = max(weight.sum(), len(y))
        return cls(scaled, (y - y_centre) * root_weight, centre, y_centre, n, options)

    def alpha_grid(self, l1_ratio: float, count: int, eps: float) -> Array:
        """Return penalties that fall from the least that keeps no column.

        Ridge keeps every column at any penalty, so its grid spans the columns' variances instead.
        """
        if l1_ratio > 0:
            cross = self.y @ self.X
            # Under the constraint, only a column that rises with y can be the first to enter.
            can_enter = cross > 0 if self.options.positive and (cross > 0).any() else slice(None)
            top = max(np.abs(cross[can_enter]).max() / len(self.y) / l1_ratio, 1e-300)
            return np.geomspace(top, top * eps, count)
        variance = np.einsum("ij,ij->j", self.X, self.X) / len(self.y)
        variance = variance[variance > 0] if variance.any() else np.ones(1)
        return np.geomspace(_RIDGE_GRID_TOP * variance.sum(), variance.min() * eps**2, count)

    def solve(self, alphas: Array, l1_ratio: float) -> Path:
        """Return the solutions for falling penalties."""
        options = self.options
        if options.relaxed and (l1_ratio == 0 or options.positive):
            raise ValueError("relaxed=True needs an l1_ratio above 0, and positive=False.")
        if (l1_ratio == 0 or not alphas.any()) and not options.positive:
            coef = self._ridge(alphas)
            dual_gap = np.zeros(len(alphas))
            n_iter = [1] * len(alphas)
        else:
            _, coef, dual_gap, n_iter = enet_path(
                self.X,
                self.y,
                l1_ratio=l1_ratio,
                alphas=alphas,
                precompute="auto" if len(alphas) > 1 else False,
                copy_X=False,
                return_n_iter=True,
                positive=options.positive,
                max_iter=options.max_iter,
                tol=options.tol,
            )
        if options.relaxed:
            coef = self._relax(coef)
        intercept = self.y_centre - self.centre @ coef
        # Adding zero turns -0.0 into 0.0.
        return Path(coef + 0.0, intercept, dual_gap, n_iter)

    def _relax(self, coef: Array) -> Array:
        """Overwrite each sparse enough solution by least squares on its columns, and return all."""
        n_kept = np.count_nonzero(coef, axis=0)
        sparse = np.flatnonzero(ROWS_PER_RELAXED_COLUMN * n_kept <= self.n)
        used = np.flatnonzero(coef[:, sparse].any(axis=1))
        gram = self.X[:, used].T @ self.X[:, used]
        cross = self.y @ self.X[:, used]
        # Penalties that keep the same columns share one refit.
        supports, which = np.unique(coef[np.ix_(used, sparse)] != 0, axis=1, return_inverse=True)
        for i, kept in enumerate(supports.T):
            solution = psd_inverse(gram[np.ix_(kept, kept)]) @ cross[kept]
            coef[np.ix_(used[kept], sparse[which.ravel() == i])] = solution[:, None]
        return coef

    def _ridge(self, alphas: Array) -> Array:
        """Return ``V diag(d / (d^2 + n alpha)) U'y`` for each alpha, where ``X = U diag(d) V'``."""
        left, values, right = np.linalg.svd(self.X, full_matrices=False)
        kept = values > EPS * max(self.X.shape) * values[0]
        gain = values[kept, None] / (values[kept, None] ** 2 + len(self.y) * alphas)
        return right[kept].T @ (gain * (self.y @ left[:, kept])[:, None])
