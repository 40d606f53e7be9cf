"""From the stated errors of the columns to those of the terms, which may be their products."""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..._input.errors.constant import describe_covariance
from ..._input.errors.noise_laws import read_laws
from ..._input.errors.spec import ErrorSpec, check_one_kind
from ..._utils.linalg import Array
from ..._utils.monomials import monomial_powers
from ..._utils.params import check_width

MAX_MODEL_TERMS = 40  # above degree 1, Hwang's (3.12) holds a number for every four terms


@dataclass(frozen=True)
class Factors:
    """Independent mean-one factors, each shared by a group of columns."""

    group: Array  # (columns,) -1 where exact
    moments: Array  # (groups, orders) E[u^k] from k = 0
    mean: Array  # (groups,) of the laws before they were rescaled

    def orders(self, degree: int) -> Array:
        """Return the power of each group's factor in each monomial, ``(groups, terms)``."""
        is_member = self.group == np.arange(len(self.moments))[:, None]
        return is_member @ monomial_powers(len(self.group), degree).T


@dataclass(frozen=True)
class TermErrors:
    """What the errors of an `ErrorSpec` come to for the monomials up to a degree."""

    spec: ErrorSpec
    degree: int
    share: Array  # (terms, terms) F = 1 - 1/M, the share of each second moment that is noise
    factor_mean: Array | None  # (terms,) the mean of each term's factor, unless all are 1
    factors: Factors | None  # if a law was stated, and makes any noise

    @property
    def additive(self) -> Array:
        """The covariance of the terms' additive errors, which only degree 1 allows."""
        return self.spec.additive if self.degree == 1 else np.zeros_like(self.share)

    @property
    def noisy(self) -> Array:
        """Which terms have an error of either kind."""
        return (self.share.diagonal() > 0) | (self.additive.diagonal() > 0)

    def describe(self) -> str:
        """Return the columns' errors in words, for the summary."""
        labels = self.spec.columns.labels
        share = self.share[: len(labels), : len(labels)]
        kinds = [
            describe_covariance("Multiplicative noise variance", share / (1 - share), labels),
            describe_covariance("Additive error variance", self.spec.additive, labels),
        ]
        return "; ".join(kind for kind in kinds if kind)


def read_term_errors(spec: ErrorSpec, degree: int, cov_type: str | None) -> TermErrors:
    """Return the terms' errors. Raise if the degree or covariance needs more than was stated."""
    if "noise" in spec.stated:
        errors = _from_laws(spec, degree, cov_type)
        has_variance_only = False
    else:
        n_terms = comb(spec.columns.count + degree, degree) - 1
        share = spec.share if degree == 1 else np.zeros((n_terms, n_terms))
        errors = TermErrors(spec, degree, share, factor_mean=None, factors=None)
        has_variance_only = bool(spec.factor_covariance.any())

    if degree > 1 and (spec.additive.any() or has_variance_only):
        raise ValueError(
            "degree above 1 needs higher moments of the errors, so it takes a noise law, and "
            "neither noise_variance nor x_error_variance. Give noise=, such as "
            "scipy.stats.norm(1, std)."
        )
    if cov_type == "model" and has_variance_only:
        raise ValueError(
            "cov_type='model' needs the fourth moments of the noise, which noise_variance "
            "does not give. Give the law as noise=, or set cov_type='auto'."
        )
    return errors


def _from_laws(spec: ErrorSpec, degree: int, cov_type: str | None) -> TermErrors:
    """Return the terms' errors when ``noise`` gives the laws of the factors."""
    columns = spec.columns
    # The estimator multiplies two terms, and the model-based covariance four.
    max_order = (4 if cov_type == "model" else 2) * degree
    factors = Factors(*read_laws(spec.stated["noise"], columns, max_order))
    mean, share = _term_moments(factors, monomial_powers(columns.count, degree))

    column_share = share[: columns.count, : columns.count]
    check_one_kind(column_share, spec.additive, columns.labels, "noise", "x_error_variance")
    if cov_type == "model" and degree > 1 and column_share.any():
        check_width(len(share), "terms for cov_type='model'", MAX_MODEL_TERMS)
    return TermErrors(
        spec,
        degree,
        share,
        factor_mean=None if (mean == 1).all() else mean,
        factors=factors if share.any() else None,
    )


def _term_moments(factors: Factors, powers: Array) -> tuple[Array, Array]:
    """Return the mean of each monomial's factor, and F for the monomials divided by it.

    ``powers`` is (terms, columns). The factor of a monomial is a product of powers of the groups'
    factors, so its moments are products of theirs (Hwang 1986, section 5).
    """
    n_terms = len(powers)
    mean = np.ones(n_terms)
    second_moment = np.ones((n_terms, n_terms))
    for group, moments in enumerate(factors.moments):
        order = powers[:, factors.group == group].sum(axis=1)
        terms = np.flatnonzero(order)
        order = order[terms]
        power_mean = moments[order]
        if not power_mean.all():
            raise ValueError(
                "A moment of the noise law is zero, so a power of X cannot be recovered."
            )
        mean[terms] *= power_mean * factors.mean[group] ** order
        product_mean = moments[order[:, None] + order]
        second_moment[np.ix_(terms, terms)] *= product_mean / power_mean / power_mean[:, None]
    return mean, 1 - 1 / second_moment
