"""Ordinary fits to some of the rows, and each row's influence on them.

Both methods combine such fits. Their errors are sums of influences over independent *units*, which
are the rows or their clusters, so one list of units serves all.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._blocks.design import Design, make_design
from ..._blocks.moments import compute_moments
from ..._blocks.rows import Partition
from ..._covariance.in_memory import (
    leave_clusters_out,
    leave_rows_out,
    left_out_weight,
    small_sample_factor,
    sum_of_squares,
)
from ..._covariance.sampling_units import SamplingUnits
from ..._solvers.glm import GlmFit, glm_sums, maximise
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array, psd_inverse, quadratic_forms, symmetric_roots
from ..._utils.memory import check_memory

_COPIES = 5  # of the information, and of the rows' variances and scores, at the peak
_FIRTH_ROUNDS = 4  # after which the leverages hardly change


@dataclass(frozen=True, kw_only=True)
class Sample(SamplingUnits):
    """The rows whose weight is not zero."""

    X: Array
    y: Array  # numbers, or class codes
    reference: Array  # like X: gold values or second readings, and NaN
    reference_name: str  # the argument that gave those, or empty
    y_true: Array | None  # like y, and NaN
    probability: Array | None  # of each row's having been checked
    proxies: Array  # (columns,) bool
    names: list[str]
    family: Family
    fit_intercept: bool
    leverage: bool  # whether the sandwich allows for it

    @property
    def is_least_squares(self) -> bool:
        """Whether y is a quantity, and not a class."""
        return type(self.family) is Family

    def standing_for_all(self, checked: Array) -> "Sample":
        """Return the sample with weights under which the checked rows stand for all rows."""
        if self.probability is None:
            return self
        # The checked rows keep their total weight, which is their sample size.
        factor = 1 / self.probability
        factor /= np.average(factor[checked], weights=self.weight[checked])
        return replace(self, weight=self.weight * factor, reweighting=factor)

    def with_true_y(self) -> "Sample":
        """Return the sample with the gold y, where there is one, in place of the recorded y."""
        if self.y_true is None:
            return self
        return replace(self, y=np.where(np.isnan(self.y_true), self.y, self.y_true))

    def design(self, X: Array, y: Array, rows: Array, fit_intercept: bool | None = None) -> Design:
        """Return the inner coordinates of a table that has only those rows."""
        moments = compute_moments(Partition(X, y[:, None], self.weight[rows, None]))
        intercept = self.fit_intercept if fit_intercept is None else fit_intercept
        return make_design(
            moments, self.names, self.proxies, fit_intercept=intercept, sampling=self.sampling
        )


@dataclass(frozen=True)
class Fit:
    """An ordinary fit to some rows of a sample. Rows lie on the last axis.

    k is the number of inner coordinates, and size the number of linear predictors of a row.
    """

    sample: Sample
    rows: Array
    design: Design
    solution: GlmFit
    z: Array  # (k, rows) the inner design
    residual: Array  # (size, rows)
    variance: Array  # (size, size, rows)

    @cached_property
    def precision(self) -> Array:
        """Each row's weight in the information: the mean of its variances."""
        return np.einsum("aai->i", self.variance) / len(self.variance)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """The square root of the weighted sum of z z', and its inverse."""
        weight = self.precision * self.sample.weight[self.rows]
        return symmetric_roots((self.z * weight) @ self.z.T)

    @cached_property
    def whitened(self) -> Array:
        """The design, ``(rows, k)``, in coordinates where its weighted cross-products are I."""
        return (self.roots[1] @ self.z * np.sqrt(self.precision)).T

    @cached_property
    def bread(self) -> Array:
        """The inverse of the summed information."""
        return psd_inverse(self.solution.information) / self.sample.weight[self.rows].sum()

    def of_other_target(self, y: Array) -> "Fit":
        """Return the least-squares fit of another y on the same rows, whose design it shares."""
        weight = self.sample.weight[self.rows]
        first = int(self.design.fit_intercept)
        y_centre = np.average(y[self.rows], weights=weight) * first
        centred = y[self.rows] - y_centre
        params = (self.bread @ (self.z @ (weight * centred)))[None]
        residual = centred - params @ self.z
        design = replace(
            self.design,
            y_centre=np.array([y_centre]),
            least_squares=params[:, first:].T.copy(),
            residual_root=np.sqrt(residual**2 @ weight / weight.sum())[None],
        )
        params[:, :first] += y_centre
        solution = replace(self.solution, params=params)
        return Fit(
            replace(self.sample, y=y), self.rows, design, solution, self.z, residual, self.variance
        )

    def influence_of(self, X: Array, y: Array) -> Array:
        """Return the influence, ``(rows, size * k)``, that one copy of other rows would have."""
        family = self.sample.family
        z = self.design.inner_columns(X)
        residual = family.response(y) - family.evaluate(self.solution.params @ z)[1]
        return _scores(residual, z) @ self.bread

    def influence(self, leverage: bool = True) -> tuple[Array, Array]:
        """Return each unit's influence, and a covariance to add to their sum of squares.

        With leverage it is what leaving the unit out would do. A unit that determines a parameter
        alone shows no scatter, so the covariance gives it that of the others.
        """
        sample = self.sample
        size = len(self.residual)
        k = len(self.z)
        by_row = _scores(self.residual, self.z) @ self.bread
        if not (leverage and sample.leverage and k):
            return sample.totals(self.rows, by_row), np.zeros((size * k,) * 2)
        leave_out = self._leave_rows_out if sample.labels is None else self._leave_clusters_out
        by_unit, sole_directions = leave_out(by_row)
        weight = sample.weight[self.rows]
        scatter = weight @ (self.residual**2).mean(axis=0) / max(weight @ self.precision, 1e-300)
        scatter *= self.design.n / max(self.design.dof, 1)
        inverse_root = self.roots[1]
        return by_unit, np.kron(
            np.eye(size), scatter * inverse_root @ sole_directions @ inverse_root
        )

    def _leave_rows_out(self, by_row: Array) -> tuple[Array, Array]:
        """Return the influences over 1 - leverage, and the sum of z z' of rows of full leverage."""
        by_unit, is_full = leave_rows_out(self.sample, self.rows, by_row, self.whitened)
        weight = left_out_weight(self.sample, self.rows[is_full])
        z = self.whitened[is_full]
        return by_unit, (z.T * weight) @ z

    def _leave_clusters_out(self, by_row: Array) -> tuple[Array, Array]:
        """Return the same for whole clusters, whose leverage acts in whitened coordinates."""
        size = len(self.residual)
        root, inverse_root = self.roots

        def transformed(influence: Array, matrix: Array) -> Array:
            return (influence.reshape(len(influence), size, -1) @ matrix).reshape(influence.shape)

        by_unit, sole_directions = leave_clusters_out(
            self.sample, self.rows, transformed(by_row, root), self.whitened, size
        )
        return transformed(by_unit, inverse_root), sole_directions

    @cached_property
    def n_clusters(self) -> int:
        """The number of clusters among the rows, or 0 if they have none."""
        return 0 if self.sample.labels is None else len(np.unique(self.sample.unit[self.rows]))

    @property
    def max_dof(self) -> float:
        """The degrees of freedom that evenly shared influences would give."""
        return self.n_clusters - 1.0 if self.n_clusters else self.design.dof

    def dof(self) -> Array:
        """Return Satterthwaite's degrees of freedom for each of the user's parameters."""
        sample = self.sample
        share = (self.whitened @ (self.design.to_parameters() @ self.roots[1]).T) ** 2
        share /= np.maximum(share.max(axis=0), 1e-300)
        share = sample.totals(self.rows, share * sample.copy_weight[self.rows, None])
        squares = sample.copies @ share**2
        dof = (sample.copies @ share) ** 2 / np.where(squares > 0, squares, np.inf)
        return np.minimum(np.where(dof > 0, dof, self.max_dof), self.max_dof)

    def plain_factor(self) -> float:
        """Return what the plain sandwich is multiplied by, as in Stata and statsmodels."""
        if not (self.n_clusters or self.sample.is_least_squares):
            return 1.0
        return small_sample_factor(self.design.n, max(self.design.dof, 1e-300), self.n_clusters)


def _scores(residual: Array, z: Array) -> Array:
    """Return each row's score, ``(rows, size * k)``."""
    return (residual.T[:, :, None] * z.T[:, None]).reshape(residual.shape[1], -1)


def fit_rows(
    sample: Sample, X: Array, rows: Array, design: Design | None = None, firth: bool = False
) -> Fit:
    """Fit y in some rows to a table X that has only those.

    Firth's penalty keeps a logistic fit to few rows finite, and takes out its bias of order 1/n.
    """
    if design is None:
        design = sample.design(X, sample.y[rows], rows)
    z = design.inner_columns(X)
    if sample.is_least_squares:
        return _least_squares(sample, rows, design, z)
    return _logistic(sample, rows, design, z, firth)


def _least_squares(sample: Sample, rows: Array, design: Design, z: Array) -> Fit:
    """Return the least-squares fit to some rows of a sample."""
    weight = sample.weight[rows]
    total = float(weight.sum())
    information = (z * weight) @ z.T / total
    centred = sample.y[rows] - design.y_centre
    params = (psd_inverse(information) @ (z @ (weight * centred) / total))[None]
    residual = centred - params @ z
    params[:, : int(design.fit_intercept)] += design.y_centre
    solution = GlmFit(params, information, 1, np.zeros((len(z), 0)), [])
    return Fit(sample, rows, design, solution, z, residual, np.ones((1, 1, len(rows))))


def _logistic(sample: Sample, rows: Array, design: Design, z: Array, firth: bool) -> Fit:
    """Return the logistic fit to some rows of a sample."""
    family = sample.family
    if family.size > 1:
        n_params = family.size * len(z)
        size = _COPIES * (n_params**2 + (family.size**2 + n_params) * len(rows))
        what = f"A fit of {family.size + 1} classes to {len(z)} terms in {len(rows):,} rows"
        check_memory(size, what, "Merge rare classes, or use EIVClassifier with x_true.")
    weight = sample.weight[rows]
    total = float(weight.sum())
    response = family.response(sample.y[rows])

    def refit(start: Array, added: Array | float) -> Fit:
        """Fit with a share ``added`` to each row's weight, spread evenly over the classes."""
        sums = partial(
            glm_sums, family, z=z, response=response / (1 + added), weight=weight * (1 + added)
        )
        solution = maximise(sums, start, total)
        _, mean, variance = family.evaluate(solution.params @ z)
        return Fit(sample, rows, design, solution, z, response - mean, variance)

    start = np.zeros((family.size, len(z)))
    if not firth:
        return refit(start, 0.0)
    # Firth adds half a row's leverage to the count of each class. The leverage is found again as
    # the weights change.
    per_leverage = (family.size + 1) / 2 * total / sample.size(rows)
    fit = refit(start, per_leverage * (z * z).sum(axis=0) / total)
    for _ in range(_FIRTH_ROUNDS):
        fit = refit(fit.solution.params, per_leverage * (fit.whitened**2).sum(axis=1))
    return fit


@dataclass(frozen=True)
class Estimate:
    """An answer, in the inner coordinates of ``fit``, whose own parameters it may have changed."""

    fit: Fit
    covariance: Array
    dof: Array | float


def with_sandwich(fit: Fit, leverage: bool = True) -> Estimate:
    """Return an ordinary fit with its own sandwich."""
    influence, extra = fit.influence(leverage)
    covariance = sum_of_squares(fit.sample, influence) + extra
    if leverage and fit.sample.leverage:
        return Estimate(fit, covariance, fit.dof())
    is_normal = not fit.sample.is_least_squares and not fit.n_clusters
    return Estimate(fit, covariance * fit.plain_factor(), np.inf if is_normal else fit.max_dof)


def fewer_dof(fit: Fit, influence: Array, known: Array, dof: Array | float) -> Array:
    """Lower each parameter's degrees of freedom, if a few units make most of its variance.

    Rare mistakes do that, and nothing in the design shows it. ``known`` is a further covariance
    that does not rest on single units.
    """
    to_user = np.kron(fit.sample.family.contrasts, fit.design.to_parameters())
    squares = (influence @ to_user.T) ** 2
    variance = fit.sample.copies @ squares + quadratic_forms(to_user, known)
    concentration = fit.sample.copies @ (squares / np.maximum(variance, 1e-300)) ** 2
    limit = np.divide(2, concentration, out=np.full(len(variance), np.inf), where=concentration > 0)
    return np.minimum(np.resize(dof, len(limit)), limit)


def with_params(fit: Fit, params: Array) -> Fit:
    """Return a fit to the same rows, with another answer."""
    return replace(fit, solution=replace(fit.solution, params=params))
