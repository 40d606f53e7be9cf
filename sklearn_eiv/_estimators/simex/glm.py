"""The bases of SIMEX whose covariance is known: unpenalised generalised linear models."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.design import Design, make_design
from ..._blocks.moments import Moments, compute_moments
from ..._blocks.rows import Block, Partition
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array, psd_inverse


def least_squares(design: Design) -> Array:
    """Return the intercept and the coefficients.

    If columns are redundant, these have the least norm in the user's units, as scikit-learn's do.
    """
    coef = design.whiten @ design.least_squares[:, 0]
    redundant = design.null.any(axis=1)
    if redundant.any():
        null = design.null[redundant] / np.linalg.norm(design.null, axis=0)
        coef[redundant] -= null @ np.linalg.lstsq(null, coef[redundant], rcond=None)[0]
    return np.append(design.y_centre - design.centre @ coef, coef)


@dataclass(frozen=True)
class Glm:
    """An unpenalised base model, in the inner coordinates of the data as given."""

    family: Family
    design: Design
    y: Array
    weight: Array | None
    tol: float  # with which redundant columns are found

    @property
    def is_linear(self) -> bool:
        """Whether the base is least squares, which is refitted from moments alone."""
        return self.family.name == "linear"

    def inner_parameters(self, params: Array) -> Array:
        """Return parameters in inner coordinates. Their last axis is (intercept, coefficients)."""
        flat = params.reshape(-1, params.shape[-1])
        coef = flat[:, 1:]
        at_centre = flat[:, 0] + coef @ self.design.centre
        inner = self.design.with_level(at_centre, coef @ self.design.loadings().T)
        return inner.reshape(*params.shape[:-1], -1)

    def _rows(self, X: Array, rows: Array | slice = slice(None)) -> Partition:
        """Return X beside the targets and weights of those rows."""
        weight = None if self.weight is None else self.weight[rows][:, None]
        return Partition(X, self.y[rows][:, None], weight)

    def moments(self, tables: Iterable[Array], rows: Array | slice = slice(None)) -> list[Moments]:
        """Return the moments, with y, of each of several versions of those rows of X."""
        target = self._rows(self.y, rows)  # y stands in for X, which each table replaces
        try:
            return [compute_moments(replace(target, X=X)) for X in tables]
        except FloatingPointError:
            raise ValueError(
                "With SIMEX's added noise, the base's last step is given NaN, infinity or values "
                "too large to square. Earlier steps must accept any value of a noisy column: for "
                "one that must stay positive, state noise_variance in place of an additive error."
            ) from None

    def redesign(self, moments: Moments) -> Design:
        """Return the same least-squares problem with other moments."""
        design = self.design
        return make_design(
            moments, design.names, design.noisy, fit_intercept=design.fit_intercept, tol=self.tol
        )

    def residual_variance(self, fitted: Design) -> float:
        """Return a least-squares fit's residual variance, on the naive fit's degrees of freedom."""
        squares = fitted.residual_moment.item() * fitted.n
        dof = self.design.dof
        return squares / dof if dof > 0 else np.nan

    def linear_covariance(self, fitted: Design) -> Array:
        """Return the model-based inner covariance of a least-squares fit."""
        design = self.design
        moments = fitted.moments
        mean_shift = (moments.origin[:-1] - design.centre) + moments.offset[:-1]
        # These few rows have the cross-products of the whole inner design.
        rows = np.vstack([mean_shift, moments.factor[:-1, :-1] / np.sqrt(moments.weight)])
        z = design.with_level(np.eye(len(rows), 1), rows @ design.whiten)
        return self.residual_variance(fitted) / moments.weight * psd_inverse(z.T @ z)

    def covariance(self, X: Array, params: Array) -> Array:
        """Return the model-based inner covariance of a logistic or Poisson fit."""
        return psd_inverse(self._rows(X).sum(partial(self._information, params)))

    def _information(self, params: Array, block: Block) -> Array:
        """Return a block's Fisher information, in inner coordinates."""
        z = self.design.inner_columns(block.X)
        mean = self.family.inverse_link(block.X @ params[1:] + params[0])
        return (z * (block.counts * self.family.variance(mean))) @ z.T
