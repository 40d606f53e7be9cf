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
from ..._covariance.clusters import FULL_LEVERAGE, group_rows
from ..._covariance.sampling_units import SamplingUnits
from ..._solvers.glm import GlmFit, glm_sums, maximise
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array, psd_inverse, quadratic_forms, symmetric_roots


@dataclass(frozen=True, kw_only=True)
class Sample(SamplingUnits):
    """The rows whose weight is not zero."""

    X: Array
    y: Array  # numbers, or class codes
    reference: Array  # like X: gold values or second readings, and NaN
    y_true: Array | None  # like y, and NaN
    probability: Array | None  # of each row's having been checked
    proxies: Array  # (columns,) bool
    names: list[str]
    family: Family
    fit_intercept: bool
    leverage: bool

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
        """Of a table that has only those rows."""
        moments = compute_moments(Partition(X, y[:, None], self.weight[rows, None]))
        intercept = self.fit_intercept if fit_intercept is None else fit_intercept
        return make_design(
            moments, self.names, self.proxies, fit_intercept=intercept, sampling=self.sampling
        )


@dataclass(frozen=True)
class Fit:
    """Rows lie on the last axis."""

    sample: Sample
    rows: Array
    design: Design
    found: GlmFit
    z: Array  # (k, rows) the inner design
    residual: Array  # (size, rows)
    variance: Array  # (size, size, rows)

    @cached_property
    def precision(self) -> Array:
        """Each row's weight in the fit."""
        return np.einsum("aai->i", self.variance) / len(self.variance)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """The square root of the weighted sum of z z', and its inverse."""
        return symmetric_roots(
            (self.z * (self.precision * self.sample.weight[self.rows])) @ self.z.T
        )

    @cached_property
    def whitened(self) -> Array:
        """``(rows, k)``, whose cross-products add up to the identity, by the weights."""
        return (self.roots[1] @ self.z * np.sqrt(self.precision)).T

    @cached_property
    def bread(self) -> Array:
        """The inverse of the summed information."""
        return psd_inverse(self.found.information) / self.sample.weight[self.rows].sum()

    def influence_of(self, X: Array, y: Array) -> Array:
        """Return the influence, ``(rows, size * k)``, that one copy of other rows would have."""
        family, z = self.sample.family, self.design.inner_columns(X)
        residual = family.response(y) - family.evaluate(self.found.params @ z)[1]
        return (residual.T[:, :, None] * z.T[:, None]).reshape(len(y), -1) @ self.bread

    def influence(self, leverage: bool = True) -> tuple[Array, Array]:
        """Each unit's, ``(units, size * k)``, and a covariance to add to their sum of squares.

        With leverage it is what leaving the unit out would do. A unit that determines a parameter
        alone shows no scatter, so the covariance gives it that of the others.
        """
        sample, (size, count), k = self.sample, self.residual.shape, len(self.z)
        own = (self.residual.T[:, :, None] * self.z.T[:, None]).reshape(count, -1) @ self.bread
        if not (leverage and sample.leverage and k):
            return sample.totals(self.rows, own), np.zeros((size * k,) * 2)
        weight, (root, inverse) = sample.weight[self.rows], self.roots
        if sample.labels is None:
            z = self.whitened * np.sqrt(np.minimum(weight, sample.copy_weight[self.rows]))[:, None]
            share = (z * z).sum(axis=1)
            full = share >= FULL_LEVERAGE
            totals = sample.totals(self.rows, own / np.where(full, 1, 1 - share)[:, None])
            alone = z[full].T @ z[full]
        else:
            aligned = (own.reshape(count, size, k) @ root).reshape(count, -1) * weight[:, None]
            clusters = group_rows(
                sample.unit[self.rows], aligned, self.whitened * np.sqrt(weight)[:, None]
            )
            sums, alone = clusters.left_out(size)
            totals = np.zeros((len(sample.copies), size * k))
            totals[clusters.labels] = (sums.reshape(-1, size, k) @ inverse).reshape(len(sums), -1)
        scatter = weight @ (self.residual**2).mean(axis=0) / max(weight @ self.precision, 1e-300)
        scatter *= self.design.n / max(self.design.dof, 1)
        return totals, np.kron(np.eye(size), scatter * inverse @ alone @ inverse)

    @cached_property
    def n_clusters(self) -> int:
        return 0 if self.sample.labels is None else len(np.unique(self.sample.unit[self.rows]))

    @property
    def most_dof(self) -> float:
        return self.n_clusters - 1.0 if self.n_clusters else self.design.dof

    def dof(self) -> Array:
        """Satterthwaite's, for each of the user's parameters, from the units' shares of it."""
        sample, most = self.sample, self.most_dof
        share = (self.whitened @ (self.design.to_parameters() @ self.roots[1]).T) ** 2
        share /= np.maximum(share.max(axis=0), 1e-300)
        share = sample.totals(self.rows, share * sample.copy_weight[self.rows, None])
        squares = sample.copies @ share**2
        dof = (sample.copies @ share) ** 2 / np.where(squares > 0, squares, np.inf)
        return np.minimum(np.where(dof > 0, dof, most), most)

    def plain_factor(self) -> float:
        """What the plain sandwich is multiplied by, as in Stata and statsmodels."""
        n, dof, count = self.design.n, max(self.design.dof, 1e-300), self.n_clusters
        if count:
            return count / max(count - 1, 1) * (n - 1) / dof
        return n / dof if type(self.sample.family) is Family else 1.0


def fit_rows(
    sample: Sample, X: Array, rows: Array, design: Design | None = None, firth: bool = False
) -> Fit:
    """Fit y in some rows to a table that has only those.

    Firth's penalty keeps a logistic fit to few rows finite, and takes out its bias of order 1/n.
    """
    family, y, weight = sample.family, sample.y[rows], sample.weight[rows]
    design = sample.design(X, y, rows) if design is None else design
    z, response, total = design.inner_columns(X), family.response(y), float(weight.sum())
    if type(family) is Family:
        information, centred = (z * weight) @ z.T / total, y - design.y_centre
        params = (psd_inverse(information) @ (z @ (weight * centred) / total))[None]
        residual = centred - params @ z
        params[:, : int(design.fit_intercept)] += design.y_centre
        found = GlmFit(params, information, 1, np.zeros((len(z), 0)), [])
        return Fit(sample, rows, design, found, z, residual, np.ones((1, 1, len(y))))

    def refit(start: Array, extra: Array | float) -> Fit:
        sums = partial(
            glm_sums, family, z=z, response=response / (1 + extra), weight=weight * (1 + extra)
        )
        found = maximise(sums, start, total)
        _, mean, variance = family.evaluate(found.params @ z)
        return Fit(sample, rows, design, found, z, response - mean, variance)

    # Firth adds half a row's leverage to the count of each class. That is found again as the
    # weights change, and has settled after a few rounds.
    added = (family.size + 1) / 2 * total / sample.size(rows) * firth
    fit = refit(np.zeros((family.size, len(z))), added * (z * z).sum(axis=0) / total)
    for _ in range(4 * firth):
        fit = refit(fit.found.params, added * (fit.whitened**2).sum(axis=1))
    return fit


@dataclass(frozen=True)
class Estimate:
    """An answer, in the inner coordinates of ``fit``, whose own parameters it may have changed."""

    fit: Fit
    covariance: Array
    dof: Array | float


def sum_of_squares(sample: Sample, influence: Array) -> Array:
    """The covariance that the units' influences give."""
    return (influence.T * sample.copies) @ influence


def alone(fit: Fit, leverage: bool = True) -> Estimate:
    """A fit with its own sandwich."""
    influence, extra = fit.influence(leverage)
    covariance = sum_of_squares(fit.sample, influence) + extra
    if leverage and fit.sample.leverage:
        return Estimate(fit, covariance, fit.dof())
    normal = type(fit.sample.family) is not Family and not fit.n_clusters
    return Estimate(fit, covariance * fit.plain_factor(), np.inf if normal else fit.most_dof)


def fewer_dof(fit: Fit, influence: Array, known: Array, dof: Array | float) -> Array:
    """Lower each parameter's degrees of freedom, if a few units make most of its variance.

    Rare mistakes do that, and nothing in the design shows it. ``known`` is a further covariance
    that does not rest on single units.
    """
    to_user = np.kron(fit.sample.family.contrasts, fit.design.to_parameters())
    squares = (influence @ to_user.T) ** 2
    variance = fit.sample.copies @ squares + quadratic_forms(to_user, known)
    spread = fit.sample.copies @ (squares / np.maximum(variance, 1e-300)) ** 2
    found = np.divide(2, spread, out=np.full(len(spread), np.inf), where=spread > 0)
    return np.minimum(np.resize(dof, len(found)), found)


def with_params(fit: Fit, params: Array) -> Fit:
    """The same rows, with another answer."""
    return replace(fit, found=replace(fit.found, params=params))
