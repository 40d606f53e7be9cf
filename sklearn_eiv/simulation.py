"""Sampling distributions by simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from ._base.pipelines import final_step, quiet_fit, report_trouble
from ._base.tool_interface import Parameters, parameters_of
from ._estimators.orthogonal.wishart import draw_fits
from ._input.columns import Columns
from ._input.errors.constant import ErrorSize, read_covariance, read_numbers, read_per_column
from ._input.tables import check_finite
from ._utils.linalg import Array, psd_root
from ._utils.parallel import run_tasks
from ._utils.params import MAX_REFITS, check_between, check_integer, check_level
from ._utils.random import Seed, spawn_seeds

__all__ = [
    "CanonicalForm",
    "MonteCarloResult",
    "OrthogonalSimulation",
    "canonical_form",
    "monte_carlo",
    "simulate_orthogonal",
]


@dataclass(frozen=True, eq=False)
class OrthogonalSimulation:
    """Simulated orthogonal fits. Each array has one entry for each replication.

    Attributes
    ----------
    coef, intercept, error_scale, latent_covariance : ndarray
        The estimates (2.6), (2.7), (2.8) and (2.13).
    statistic : ndarray
        The statistic of the confidence region (2.14), at the true coefficients.
    df : int
        The degrees of freedom of its large-sample chi-square law.
    """

    coef: Array
    intercept: Array
    error_scale: Array
    latent_covariance: Array
    statistic: Array
    df: int

    def coverage(self, confidence_level: float = 0.95) -> float:
        """Measure the large-sample region.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Its nominal coverage.

        Returns
        -------
        float
            The share of replications in which it held the true coefficients.
        """
        cutoff = special.chdtri(self.df, 1 - check_level(confidence_level))
        return float(np.mean(self.statistic <= cutoff))

    def cutoff(self, confidence_level: float = 0.95) -> float:
        """Find the cutoff that would give the region its nominal coverage.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage wanted.

        Returns
        -------
        float
            That quantile of the statistic.
        """
        return float(np.quantile(self.statistic, check_level(confidence_level)))


class CanonicalForm(NamedTuple):
    """Gleser's reduced parameters, for which the error scale is 1.

    Attributes
    ----------
    coef : ndarray
        Upper triangular, and shaped as the coefficients that were given.
    latent_covariance : ndarray of shape (n_features, n_features)
        Diagonal, and falling.
    """

    coef: Array
    latent_covariance: Array


def _read_model(
    coef: ArrayLike, latent_covariance: ErrorSize, error_scale: float
) -> tuple[Array, Array]:
    """The slopes as given, and Delta in units of the error."""
    slopes = np.atleast_1d(read_numbers(coef, "coef"))
    if slopes.ndim > 2 or slopes.size == 0:
        raise ValueError(f"coef has shape {slopes.shape}; (p,) or (targets, p) is wanted.")
    check_finite(slopes, "coef")
    latent = read_covariance(latent_covariance, "latent_covariance", Columns(slopes.shape[-1]))
    return slopes, latent / check_between(error_scale, "error_scale", 0)


def canonical_form(
    coef: ArrayLike, latent_covariance: ArrayLike, error_scale: float = 1.0
) -> CanonicalForm:
    """Reduce an orthogonal model to the parameters that the coverage of its region depends on.

    Rotating X and y, and changing their common unit, leaves the statistic (2.14) unchanged
    (Gleser 1978, section 3), so a simulation study need vary only these.

    Parameters
    ----------
    coef : array-like of shape (n_features,) or (n_targets, n_features)
        The true slopes.
    latent_covariance : float or array-like
        The covariance of true X, or its diagonal.
    error_scale : float, default=1.0
        The variance of every error.

    Returns
    -------
    CanonicalForm
        The pair ``(coef, latent_covariance)``.
    """
    slopes, latent = _read_model(coef, latent_covariance, error_scale)
    values, vectors = np.linalg.eigh(latent)
    triangle = np.linalg.qr(np.atleast_2d(slopes) @ vectors[:, ::-1], mode="complete")[1]
    triangle[: min(triangle.shape)] *= np.where(triangle.diagonal() < 0, -1, 1)[:, None]
    return CanonicalForm(triangle.reshape(slopes.shape) + 0.0, np.diag(np.maximum(values[::-1], 0)))


def simulate_orthogonal(
    coef: ArrayLike,
    latent_covariance: ArrayLike,
    n_samples: int,
    *,
    error_scale: float = 1.0,
    intercept: ArrayLike = 0.0,
    latent_mean: ArrayLike = 0.0,
    n_replications: int = 10_000,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> OrthogonalSimulation:
    """Simulate orthogonal regression with equal normal errors, as in Gleser's section 3.

    The mean and the cross-products are drawn directly, so the cost does not depend on
    `n_samples`.

    Parameters
    ----------
    coef : array-like of shape (n_features,) or (n_targets, n_features)
        The true slopes.
    latent_covariance : float or array-like
        The covariance of the fixed true X (with divisor n), or its diagonal.
    n_samples : int
        The rows in each fit: more than n_features + n_targets.
    error_scale : float, default=1.0
        The variance of every error.
    intercept : float or array-like of shape (n_targets,), default=0.0
        The true intercepts.
    latent_mean : float or array-like of shape (n_features,), default=0.0
        The mean of true X.
    n_replications : int, default=10000
        The number of fits.
    random_state : int, Generator, RandomState or None, default=None
        The seed.
    n_jobs : int or None, default=None
        The number of joblib workers. It does not change the result.

    Returns
    -------
    OrthogonalSimulation
        The estimates and the statistic of the confidence region.

    Examples
    --------
    >>> from sklearn_eiv.simulation import simulate_orthogonal
    >>> result = simulate_orthogonal([1.0], 1.0, 1000, n_replications=100_000, random_state=0)
    >>> round(result.coverage(0.95), 2)
    0.95
    """
    given, latent = _read_model(coef, latent_covariance, error_scale)
    slopes = np.atleast_2d(given)
    r, p = slopes.shape
    n = check_integer(n_samples, "n_samples", p + r + 1)
    total = check_integer(n_replications, "n_replications", 1, 10**8 // (p * (p + r) + r + 2))
    x_mean = read_per_column(latent_mean, "latent_mean", Columns(p))
    y_mean = read_per_column(intercept, "intercept", Columns(r, None, "y")) + slopes @ x_mean
    root, factor = np.zeros((p, p)), psd_root(latent)
    root[: factor.shape[1]] = factor.T
    batch = max(1, min(5000, 2**20 // (p + r) ** 2))
    sizes = [min(batch, total - start) for start in range(0, total, batch)]
    draw = partial(_draw_batch, slopes, root, np.append(x_mean, y_mean), n, error_scale)
    tasks = list(zip(sizes, spawn_seeds(random_state, len(sizes)), strict=True))
    estimate, level, *rest = map(np.concatenate, zip(*run_tasks(draw, tasks, n_jobs), strict=True))
    if given.ndim == 1:
        estimate, level = estimate[:, 0], level[:, 0]
    scale, covariance, statistic = rest
    return OrthogonalSimulation(estimate, level, scale, covariance, statistic, r * p)


def _draw_batch(
    slopes: Array,
    root: Array,
    mean: Array,
    n: int,
    error_scale: float,
    task: tuple[int, np.random.SeedSequence],
) -> tuple[Array, ...]:
    size, rng, p = task[0], np.random.default_rng(task[1]), len(root)
    draws = draw_fits(slopes, root, n, n - 1, size, rng)
    g11, g21 = draws.leading[:, :p].swapaxes(1, 2), draws.leading[:, p:].swapaxes(1, 2)
    coef = np.linalg.solve(g11, g21).swapaxes(1, 2)
    means = mean + np.sqrt(error_scale / n) * rng.standard_normal((size, len(mean)))
    intercept = means[:, p:] - (coef @ means[:, :p, None])[:, :, 0]
    latent = error_scale * (draws.leading[:, :p] * draws.latent_values[:, None]) @ g11
    return coef, intercept, error_scale * draws.error_scale, latent, draws.statistic


@dataclass(frozen=True, eq=False)
class MonteCarloResult:
    """An estimator's performance. Parameters are ordered as ``covariance_``, intercept first.

    Attributes
    ----------
    names : list of str
        The parameters.
    truth : ndarray of shape (k,)
        Their true values.
    estimates : ndarray of shape (n_fitted, k)
        The estimates of the replications that could be fitted.
    bias, std, rmse : ndarray of shape (k,)
        Their mean error, standard deviation and root mean squared error.
    coverage : ndarray of shape (k,)
        The share of intervals that held the truth. An interval of NaN counts as a miss; all is
        NaN if the estimator gives no intervals.
    n_failed, n_warned : int
        The replications whose fit raised an error, and those whose fit warned.
    """

    names: list[str]
    truth: Array
    estimates: Array
    bias: Array
    std: Array
    rmse: Array
    coverage: Array
    n_failed: int
    n_warned: int


def monte_carlo(
    estimator: BaseEstimator,
    make_data: Callable[..., tuple],
    coef: ArrayLike,
    intercept: ArrayLike | None = None,
    *,
    n_replications: int = 1000,
    confidence_level: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> MonteCarloResult:
    """Measure an estimator's bias, spread and interval coverage on synthetic data.

    Parameters
    ----------
    estimator : estimator
        Anything with ``coef_``, or a Pipeline that ends in it. Coverage needs ``conf_int``.
    make_data : callable
        Called as ``make_data(random_state=seed)`` with an integer. It returns ``(X, y)`` or
        ``(X, y, fit_params)``.
    coef : array-like
        The true coefficients, shaped like ``coef_``.
    intercept : float or array-like, default=None
        The true intercept. Without it, the intercept's bias, error and coverage are NaN.
    n_replications : int, default=1000
        The number of data sets.
    confidence_level : float, default=0.95
        The nominal coverage of the intervals.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the data, and the estimator if it is random and has no seed.
    n_jobs : int or None, default=None
        The number of joblib workers. It does not change the result.
    verbose : bool, default=False
        Show a progress bar. This needs tqdm.

    Returns
    -------
    MonteCarloResult
        The figures. Fits that raise a ValueError are left out, counted and reported.

    Examples
    --------
    >>> from functools import partial
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.simulation import monte_carlo
    >>> make = partial(make_additive, 2000, coef=[2.0], x_error_variance=0.5)
    >>> model = AdditiveEIVRegressor(x_error_variance=0.5)
    >>> result = monte_carlo(model, make, [2.0], n_replications=200, random_state=0)
    >>> bool(abs(result.bias[1]) < 0.02)
    True
    """
    total = check_integer(n_replications, "n_replications", 2, MAX_REFITS)
    replicate = partial(_replicate, estimator, make_data, check_level(confidence_level))
    outcomes = run_tasks(
        replicate, spawn_seeds(random_state, total), n_jobs, "monte_carlo" if verbose else None
    )
    errors = [outcome for outcome in outcomes if isinstance(outcome, str)]
    fitted = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    report_trouble(errors, total, "replications")
    found, limits, warned = zip(*fitted, strict=True)
    names, estimates = [own.names for own in found], [own.values for own in found]
    if any(own.keys != found[0].keys for own in found):
        raise ValueError(
            "The fits do not all have the same terms, as a feature selector or a rare category "
            "makes happen, so they cannot be compared with one coef."
        )
    slopes = np.atleast_2d(read_numbers(coef, "coef"))
    if slopes.size < len(names[0]):
        levels = np.broadcast_to(
            read_numbers(np.nan if intercept is None else intercept, "intercept"), len(slopes)
        )
        slopes = np.column_stack([levels, slopes])
    truth, values, bounds = slopes.ravel(), np.array(estimates), np.array(limits)
    if truth.size != values.shape[1]:
        raise ValueError(f"coef and intercept must give the parameters {names[0]}.")
    covered = (bounds[:, :, 0] <= truth) & (truth <= bounds[:, :, 1])
    return MonteCarloResult(
        names[0],
        truth,
        values,
        values.mean(axis=0) - truth,
        values.std(axis=0, ddof=1),
        np.sqrt(((values - truth) ** 2).mean(axis=0)),
        np.where(np.isnan(bounds).all(axis=(0, 2)) | np.isnan(truth), np.nan, covered.mean(axis=0)),
        len(errors),
        sum(warned),
    )


def _replicate(
    estimator: BaseEstimator,
    make_data: Callable[..., tuple],
    level: float,
    seed: np.random.SeedSequence,
) -> tuple[Parameters, Array, bool] | str:
    data_seed, fit_seed = map(int, seed.generate_state(2))
    X, y, *rest = make_data(random_state=data_seed)
    if len(rest) > 1 or (rest and not isinstance(rest[0], Mapping)):
        raise TypeError("make_data must return (X, y) or (X, y, fit_params), the last a dict.")
    outcome = quiet_fit(estimator, X, y, rest[0] if rest else {}, fit_seed)
    if isinstance(outcome, str):
        return outcome
    model = final_step(outcome.estimator)
    found = parameters_of(model)
    limits = np.full((len(found.values), 2), np.nan)
    if hasattr(model, "covariance_") and hasattr(model, "conf_int"):
        limits = model.conf_int(level).reshape(-1, 2)
    return found, limits, bool(outcome.notes)
