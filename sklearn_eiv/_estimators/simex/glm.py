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
    """The intercept and coefficients. If columns are redundant, those of least norm as given."""
    coef, involved = design.whiten @ design.least_squares[:, 0], design.null.any(axis=1)
    if involved.any():
        null = design.null[involved] / np.linalg.norm(design.null, axis=0)
        coef[involved] -= null @ np.linalg.lstsq(null, coef[involved], rcond=None)[0]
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
        """Rows of (intercept, coefficients) in inner coordinates."""
        design, flat = self.design, params.reshape(-1, params.shape[-1])
        inner = design.with_level(
            flat[:, 0] + flat[:, 1:] @ design.centre, flat[:, 1:] @ design.loadings().T
        )
        return inner.reshape(*params.shape[:-1], -1)

    def _rows(self, X: Array, rows: Array | slice = slice(None)) -> Partition:
        weight = None if self.weight is None else self.weight[rows][:, None]
        return Partition(X, self.y[rows][:, None], weight)

    def moments(self, tables: Iterable[Array], rows: Array | slice = slice(None)) -> list[Moments]:
        """The moments with y of each of several versions of those rows of X."""
        target = self._rows(self.y, rows)
        try:
            return [compute_moments(replace(target, X=X)) for X in tables]
        except FloatingPointError:
            raise ValueError(
                "With SIMEX's added noise, the base's last step is given NaN, infinity or values "
                "too large to square. Earlier steps must accept any value of a noisy column: for "
                "one that must stay positive, state noise_variance in place of an additive error."
            ) from None

    def redesign(self, moments: Moments) -> Design:
        """The least-squares problem with other moments."""
        design = self.design
        return make_design(
            moments, design.names, design.noisy, fit_intercept=design.fit_intercept, tol=self.tol
        )

    def residual_variance(self, fitted: Design) -> float:
        """Of a least-squares fit."""
        squares, dof = fitted.residual_moment.item() * fitted.n, self.design.dof
        return squares / dof if dof > 0 else np.nan

    def linear_covariance(self, fitted: Design) -> Array:
        """The model-based covariance of a least-squares fit."""
        design, moments = self.design, fitted.moments
        gap = (moments.origin[:-1] - design.centre) + moments.offset[:-1]
        # These few rows have the cross-products of the whole inner design.
        rows = np.vstack([gap, moments.factor[:-1, :-1] / np.sqrt(moments.weight)])
        z = design.with_level(np.eye(len(rows), 1), rows @ design.whiten)
        return self.residual_variance(fitted) / moments.weight * psd_inverse(z.T @ z)

    def covariance(self, X: Array, params: Array) -> Array:
        """The model-based covariance of a logistic or Poisson fit."""
        return psd_inverse(self._rows(X).sum(partial(self._information, params)))

    def _information(self, params: Array, block: Block) -> Array:
        z = self.design.inner_columns(block.X)
        mean = self.family.inverse_link(block.X @ params[1:] + params[0])
        return (z * (block.counts * self.family.variance(mean))) @ z.T
