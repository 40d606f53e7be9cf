"""scikit-learn's elastic net along a path of penalties, with weights, and with ridge by one SVD."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import enet_path

from ..._utils.linalg import EPS, Array, psd_inverse


@dataclass(frozen=True)
class Path:
    """A column for each penalty."""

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

    @classmethod
    def of(cls, X: Array, y: Array, weight: Array, fit_intercept: bool) -> "Problem":
        share = weight / weight.sum()
        # Measuring from a row first leaves a constant column exactly zero.
        centre, y_centre = (fit_intercept * (v[0] + share @ (v - v[0])) for v in (X, y))
        root = np.sqrt(share * len(y))
        rows = np.subtract(X, centre, order="F")
        rows *= root[:, None]
        return cls(rows, (y - y_centre) * root, centre, float(y_centre), max(weight.sum(), len(y)))

    def grid(self, l1_ratio: float, count: int, eps: float) -> Array:
        """Penalties from the least that keeps no column. Ridge's span the columns' variances."""
        if l1_ratio > 0:
            top = max(np.abs(self.y @ self.X).max() / len(self.y) / l1_ratio, 1e-300)
            return np.geomspace(top, top * eps, count)
        variance = np.einsum("ij,ij->j", self.X, self.X) / len(self.y)
        variance = variance[variance > 0] if variance.any() else np.ones(1)
        return np.geomspace(100 * variance.sum(), variance.min() * eps**2, count)

    def path(self, alphas: Array, l1_ratio: float, options: dict[str, object]) -> Path:
        """Solve for falling penalties. ``options`` but "relaxed" go to the coordinate descent."""
        options = dict(options)
        relaxed = options.pop("relaxed")
        if relaxed and (l1_ratio == 0 or options["positive"]):
            raise ValueError("relaxed=True needs an l1_ratio above 0, and positive=False.")
        if (l1_ratio == 0 or not alphas.any()) and not options["positive"]:
            coef, gaps, n_iter = self._ridge(alphas), np.zeros(len(alphas)), [1] * len(alphas)
        else:
            gram = "auto" if len(alphas) > 1 else False
            _, coef, gaps, n_iter = enet_path(
                self.X,
                self.y,
                l1_ratio=l1_ratio,
                alphas=alphas,
                precompute=gram,
                copy_X=False,
                return_n_iter=True,
                **options,
            )
        coef = self._relaxed(coef) if relaxed else coef
        return Path(coef + 0.0, self.y_centre - self.centre @ coef, gaps, n_iter)

    def _relaxed(self, coef: Array) -> Array:
        """Least squares on each solution's columns, unless they pass a third of the rows."""
        few = np.flatnonzero(3 * np.count_nonzero(coef, axis=0) <= self.n)
        used = np.flatnonzero(coef[:, few].any(axis=1))
        gram, cross = self.X[:, used].T @ self.X[:, used], self.y @ self.X[:, used]
        patterns, which = np.unique(coef[np.ix_(used, few)] != 0, axis=1, return_inverse=True)
        for i, kept in enumerate(patterns.T):
            solution = psd_inverse(gram[np.ix_(kept, kept)]) @ cross[kept]
            coef[np.ix_(used[kept], few[which.ravel() == i])] = solution[:, None]
        return coef

    def _ridge(self, alphas: Array) -> Array:
        left, values, right = np.linalg.svd(self.X, full_matrices=False)
        kept = values > EPS * max(self.X.shape) * values[0]
        gain = values[kept, None] / (values[kept, None] ** 2 + len(self.y) * alphas)
        return right[kept].T @ (gain * (self.y @ left[:, kept])[:, None])
