"""Sampling distributions by simulation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from ._base.pipelines import final_step
from ._base.refits import quiet_fit, report_trouble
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

# These bound the memory of simulate_orthogonal: the numbers in its result (800 MB), and the fits
# and the matrix entries in one batch. Each batch has its own seed, so the last two affect the
# draws.
_MAX_RESULT_SIZE = 10**8
_MAX_BATCH_FITS = 5000
_MAX_BATCH_ENTRIES = 2**20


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
    """Return the slopes in their given shape, and the covariance of true X over the error scale."""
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
    # Rotate X to its principal axes, the largest first.
    values, vectors = np.linalg.eigh(latent)
    variances = np.maximum(values[::-1], 0)
    rotated = np.atleast_2d(slopes) @ vectors[:, ::-1]
    # Rotate y to make the slopes triangular, with no negative number on the diagonal.
    triangle = np.linalg.qr(rotated, mode="complete")[1]
    triangle[: min(triangle.shape)] *= np.where(triangle.diagonal() < 0, -1, 1)[:, None]
    # Adding 0.0 removes the sign of -0.0.
    return CanonicalForm(triangle.reshape(slopes.shape) + 0.0, np.diag(variances))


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
    given_slopes, latent = _read_model(coef, latent_covariance, error_scale)
    slopes = np.atleast_2d(given_slopes)
    n_targets, n_features = slopes.shape
    n_columns = n_features + n_targets
    n_samples = check_integer(n_samples, "n_samples", n_columns + 1)
    numbers_per_fit = n_features * n_columns + n_targets + 2
    total = check_integer(n_replications, "n_replications", 1, _MAX_RESULT_SIZE // numbers_per_fit)
    x_mean = read_per_column(latent_mean, "latent_mean", Columns(n_features))
    true_intercept = read_per_column(intercept, "intercept", Columns(n_targets, None, "y"))
    mean = np.append(x_mean, true_intercept + slopes @ x_mean)

    # The root must be square, so that of a singular covariance is padded with rows of zeros.
    factor = psd_root(latent)
    root = np.zeros((n_features, n_features))
    root[: factor.shape[1]] = factor.T

    batch_size = max(1, min(_MAX_BATCH_FITS, _MAX_BATCH_ENTRIES // n_columns**2))
    sizes = [min(batch_size, total - start) for start in range(0, total, batch_size)]
    tasks = list(zip(sizes, spawn_seeds(random_state, len(sizes)), strict=True))
    draw = partial(_draw_batch, slopes, root, mean, n_samples, error_scale)
    batches = run_tasks(draw, tasks, n_jobs)
    coefs, intercepts, scales, covariances, statistics = map(
        np.concatenate, zip(*batches, strict=True)
    )
    if given_slopes.ndim == 1:
        coefs = coefs[:, 0]
        intercepts = intercepts[:, 0]
    return OrthogonalSimulation(coefs, intercepts, scales, covariances, statistics, slopes.size)


def _draw_batch(
    slopes: Array,
    root: Array,
    mean: Array,
    n: int,
    error_scale: float,
    task: tuple[int, np.random.SeedSequence],
) -> tuple[Array, ...]:
    """Return the arrays of `OrthogonalSimulation`, in its order, for one batch of fits to n rows.

    With G11 and G21 the rows of the leading eigenvectors that belong to the p columns of X and to
    y, the slopes are ``G21 inv(G11)`` (Gleser 1978, equation 2.6).
    """
    size, seed = task
    rng = np.random.default_rng(seed)
    p = len(root)
    draws = draw_fits(slopes, root, n, n - 1, size, rng)
    g11_transposed = draws.leading[:, :p].swapaxes(1, 2)
    g21_transposed = draws.leading[:, p:].swapaxes(1, 2)
    coef = np.linalg.solve(g11_transposed, g21_transposed).swapaxes(1, 2)
    # Under normal errors the sample means are independent of the centred cross-products.
    means = mean + np.sqrt(error_scale / n) * rng.standard_normal((size, len(mean)))
    intercept = means[:, p:] - (coef @ means[:, :p, None])[:, :, 0]
    # The draws have errors of variance 1, so their variances are scaled back.
    latent = error_scale * (draws.leading[:, :p] * draws.latent_values[:, None]) @ g11_transposed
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
    parameters, intervals, warned = zip(*fitted, strict=True)
    if any(fit.keys != parameters[0].keys for fit in parameters):
        raise ValueError(
            "The fits do not all have the same terms, as a feature selector or a rare category "
            "makes happen, so they cannot be compared with one coef."
        )
    names = parameters[0].names
    truth = _read_truth(coef, intercept, names)
    estimates = np.array([fit.values for fit in parameters])
    return MonteCarloResult(
        names=names,
        truth=truth,
        estimates=estimates,
        bias=estimates.mean(axis=0) - truth,
        std=estimates.std(axis=0, ddof=1),
        rmse=np.sqrt(((estimates - truth) ** 2).mean(axis=0)),
        coverage=_coverage(np.array(intervals), truth),
        n_failed=len(errors),
        n_warned=sum(warned),
    )


def _read_truth(coef: ArrayLike, intercept: ArrayLike | None, names: list[str]) -> Array:
    """Return the true value of each named parameter, with NaN for an intercept that is unknown."""
    truth = np.atleast_2d(read_numbers(coef, "coef"))
    if truth.size < len(names):
        intercepts = read_numbers(np.nan if intercept is None else intercept, "intercept")
        truth = np.column_stack([np.broadcast_to(intercepts, len(truth)), truth])
    if truth.size != len(names):
        raise ValueError(f"coef and intercept must give the parameters {names}.")
    return truth.ravel()


def _coverage(intervals: Array, truth: Array) -> Array:
    """Return the share of the ``(fits, k, 2)`` intervals that hold each true value, or NaN."""
    covered = (intervals[:, :, 0] <= truth) & (truth <= intervals[:, :, 1])
    is_unknown = np.isnan(intervals).all(axis=(0, 2)) | np.isnan(truth)
    return np.where(is_unknown, np.nan, covered.mean(axis=0))


def _replicate(
    estimator: BaseEstimator,
    make_data: Callable[..., tuple],
    level: float,
    seed: np.random.SeedSequence,
) -> tuple[Parameters, Array, bool] | str:
    """Fit one new data set.

    Return the parameters, their intervals and whether the fit warned, or the message of a refusal.
    """
    data_seed, fit_seed = map(int, seed.generate_state(2))
    X, y, *rest = make_data(random_state=data_seed)
    if len(rest) > 1 or (rest and not isinstance(rest[0], Mapping)):
        raise TypeError("make_data must return (X, y) or (X, y, fit_params), the last a dict.")
    outcome = quiet_fit(estimator, X, y, rest[0] if rest else {}, fit_seed)
    if isinstance(outcome, str):
        return outcome
    model = final_step(outcome.estimator)
    parameters = parameters_of(model)
    limits = np.full((len(parameters.values), 2), np.nan)
    if hasattr(model, "covariance_") and hasattr(model, "conf_int"):
        limits = model.conf_int(level).reshape(-1, 2)
    return parameters, limits, bool(outcome.notes)
