"""Intervals by resampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._base.pipelines import defensive_copy, final_step
from .._base.record import Record
from .._base.refits import report_trouble, seeded_clone
from .._base.tool_interface import Parameters, parameters_of, record_of, rotates
from .._input.containers import native
from .._input.fit_data import refuse_lazy
from .._input.raw_tables import for_rows
from .._utils.linalg import Array
from .._utils.parallel import run_tasks
from .._utils.params import MAX_REFITS, check_choice, check_integer, check_level
from .._utils.random import Seed, spawn_seeds
from .._utils.warnings import cite, warn
from ..exceptions import (
    ErrorModelWarning,
    IdentificationWarning,
    InputWarning,
    PreprocessingWarning,
)
from ..results._layout import Report, Table, figures, limit_names
from ._resampling import (
    MAX_JACKKNIFE_FITS,
    Outcome,
    Resampler,
    Task,
    choose_scheme,
    jackknife_tasks,
    rows_by_cluster,
)

_METHODS = ("bca", "percentile")
# BCa's acceleration is a skewness, which is zero for fewer values than this.
_MIN_JACKKNIFE_FITS = 3
# BCa's denominator is kept positive, or a limit would jump to the opposite tail.
_MIN_BCA_DENOMINATOR = 1e-3
_ROTATED = (
    "A step such as PCA finds other components in each resample, which may change sign or place, "
    "so the last step's coefficients do not mean the same in all. Give a statistic that does, "
    "such as a prediction."
)


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult(Report):
    """A bootstrap distribution, which prints as a table. Its order is that of ``covariance_``.

    Attributes
    ----------
    names : list of str
        The parameters.
    estimate : ndarray of shape (k,)
        Their values on the data as given.
    samples : ndarray of shape (n_fitted, k)
        Their values on the resamples that could be fitted; NaN where collinear columns leave a
        parameter undetermined.
    acceleration : ndarray of shape (k,) or None
        The BCa constant, if that method was asked for.
    confidence_level : float
        The default of `conf_int`.
    n_failed, n_warned : int
        The resamples whose fit raised an error, and those whose fit warned.
    """

    names: list[str]
    estimate: Array
    samples: Array
    acceleration: Array | None
    confidence_level: float
    n_failed: int
    n_warned: int

    @property
    def stderr(self) -> Array:
        """The standard deviation of each parameter over the resamples."""
        return np.ma.masked_invalid(self.samples).std(axis=0, ddof=1).filled(np.nan)

    def conf_int(self, confidence_level: float | None = None, method: str | None = None) -> Array:
        """Give an interval for each parameter.

        Parameters
        ----------
        confidence_level : float, default=None
            The nominal coverage. None takes the one given to `bootstrap`.
        method : {"bca", "percentile"}, default=None
            None takes the one given to `bootstrap`.

        Returns
        -------
        ndarray of shape (k, 2)
            Lower and upper limits.
        """
        level = check_level(self.confidence_level if confidence_level is None else confidence_level)
        check_choice(method, "method", (*_METHODS, None))
        if method == "bca" and self.acceleration is None:
            raise ValueError("BCa needs a jackknife: run bootstrap with method='bca'.")
        z = np.tile(special.ndtri([(1 - level) / 2, (1 + level) / 2]), (len(self.estimate), 1))
        if method != "percentile" and self.acceleration is not None:
            z = _bca_quantiles(z, self.estimate, self.samples, self.acceleration)
        limits = np.full(z.shape, np.nan)
        for j in np.flatnonzero(np.isfinite(self.samples).any(axis=0)):
            limits[j] = np.nanquantile(self.samples[:, j], special.ndtr(z[j]))
        return limits

    def _table(self) -> Table:
        rows = np.column_stack([self.estimate, self.stderr, self.conf_int()])
        names = "estimate", "std err", *limit_names(self.confidence_level)
        kind = "percentile" if self.acceleration is None else "BCa"
        title = f"Bootstrap of {len(self.samples)} resamples, with {kind} intervals"
        columns = dict(zip(names, figures(rows, rows[:, 1]).T, strict=True))
        return Table([title], self.names, columns)


def bootstrap(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_resamples: int = 999,
    confidence_level: float = 0.95,
    method: str = "bca",
    statistic: Callable[[BaseEstimator], ArrayLike] | None = None,
    clusters: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    **fit_params: Any,
) -> BootstrapResult:
    """Find intervals by refitting on rows drawn with replacement.

    Parameters
    ----------
    estimator : estimator
        One of this package's estimators, or a Pipeline that ends in one. It is not changed.
    X : array-like of shape (n_samples, n_features)
        The predictors.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
        The target, which only `~sklearn_eiv.ImplicitCurve` lacks.
    n_resamples : int, default=999
        The number of refits.
    confidence_level : float, default=0.95
        The default coverage of the result's ``conf_int``.
    method : {"bca", "percentile"}, default="bca"
        BCa corrects the percentiles for bias and skewness. It costs up to 200 more fits, for a
        jackknife, and its result can give either kind.
    statistic : callable, default=None
        Takes a fitted estimator to the numbers of interest, such as a variance or a prediction.
        None takes the intercept and coefficients.
    clusters : array-like of shape (n_samples,), default=None
        Labels of any type. Whole clusters are then resampled, with their weights.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the resamples, and the estimator if it is random and has no seed.
    n_jobs : int or None, default=None
        The number of joblib workers. It does not change the result.
    verbose : bool, default=False
        Show a progress bar. This needs tqdm.
    **fit_params : dict
        Passed to ``fit``. Per-row errors and survey weights go with their rows. With frequency
        weights it is the counted copies that are resampled.

    Returns
    -------
    BootstrapResult
        With ``conf_int()``, ``stderr`` and ``samples``. Resamples that cannot be fitted are left
        out, counted and warned of.

    Examples
    --------
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.inference import bootstrap
    >>> X, y = make_additive(500, x_error_variance=0.2, random_state=0)
    >>> model = AdditiveEIVRegressor(x_error_variance=0.2)
    >>> result = bootstrap(model, X, y, n_resamples=199, random_state=0)
    >>> result.names, result.conf_int().shape
    (['intercept', 'x0'], (2, 2))
    """
    n_resamples = check_integer(n_resamples, "n_resamples", 2, MAX_REFITS)
    check_level(confidence_level)
    check_choice(method, "method", _METHODS)
    *task_seeds, main_seed = spawn_seeds(random_state, n_resamples + MAX_JACKKNIFE_FITS + 1)
    rng = np.random.default_rng(main_seed)

    # Read the data.
    template = _template(estimator, needs_covariance=statistic is not None)
    refuse_lazy(native(X))
    X = for_rows(X)
    y = for_rows(y)
    params = {name: for_rows(value) for name, value in fit_params.items() if value is not None}
    if clusters is None:
        clusters = params.get(f"{_last_step_name(template)}__clusters")
    cluster_rows = None
    if clusters is not None:
        cluster_rows = rows_by_cluster(clusters, X)
        # A statistic may use the fit's covariance, which must then allow for the clusters.
        if statistic is not None and has_fit_parameter(template, "clusters"):
            params["clusters"] = clusters

    # Fit all the rows. The fit's record says what its weights mean, and so what to resample.
    fitted = _fit_all_rows(template, X, y, params, rng)
    record = record_of(fitted)
    scheme = choose_scheme(record, X, params, cluster_rows)
    names, estimate, measure = _choose_statistic(fitted, template, statistic)

    # Refit on each resample, and for BCa on each jackknife sample.
    tasks = [Task(seed) for seed in task_seeds[:n_resamples]]
    if method == "bca":
        tasks += jackknife_tasks(scheme, task_seeds[n_resamples:], rng)
    resampler = Resampler(template, X, y, params, scheme, measure)
    outcomes = run_tasks(resampler, tasks, n_jobs, "bootstrap" if verbose else None)

    # Collect the results.
    samples, notes, errors = _split_outcomes(outcomes[:n_resamples])
    report_trouble(errors, n_resamples, "resamples")
    for note in _check_resamples(record, samples, notes):
        warn(note)
    acceleration = None
    if method == "bca":
        jackknife, _, _ = _split_outcomes(outcomes[n_resamples:])
        acceleration = _acceleration(jackknife.reshape(-1, len(estimate)))
    return BootstrapResult(
        names=names,
        estimate=estimate,
        samples=samples,
        acceleration=acceleration,
        confidence_level=confidence_level,
        n_failed=len(errors),
        n_warned=sum(map(bool, notes)),
    )


def _template(estimator: BaseEstimator, needs_covariance: bool) -> BaseEstimator:
    """Return a clone to refit, which skips its covariance unless that may be needed."""
    template = clone(estimator)
    if not needs_covariance and hasattr(final_step(template), "cov_type"):
        final_step(template).set_params(cov_type=None)
    return template


def _last_step_name(estimator: BaseEstimator) -> str:
    return estimator.steps[-1][0] if isinstance(estimator, Pipeline) else ""


def _fit_all_rows(
    template: BaseEstimator,
    X: object,
    y: object,
    params: dict[str, object],
    rng: np.random.Generator,
) -> BaseEstimator:
    """Return a clone fitted to the data as given. Raise if it cannot be fitted to other rows."""
    fitted = seeded_clone(template, int(rng.integers(2**31)))
    fitted.fit(defensive_copy(template, X), defensive_copy(template, y), **params)
    record = record_of(fitted)
    if record is not None and not record.takes_any_rows:
        raise ValueError(
            "The function holds an array with a value for each row, which would not be resampled "
            "with the rows. Pass it as a column of X."
        )
    return fitted


def _choose_statistic(
    fitted: BaseEstimator,
    template: BaseEstimator,
    statistic: Callable[[BaseEstimator], ArrayLike] | None,
) -> tuple[list[str], Array, Callable[[BaseEstimator], Array]]:
    """Return the statistic's names, its value on all rows, and a function to take it of a refit."""
    if statistic is not None:
        measure = partial(_flat_statistic, statistic)
        estimate = measure(fitted)
        return [f"statistic {j}" for j in range(len(estimate))], estimate, measure
    parameters = parameters_of(fitted)
    if rotates(template):
        warn(IdentificationWarning(cite("failed-resamples", _ROTATED)))
    return parameters.names, parameters.values, partial(_aligned_parameters, parameters)


def _flat_statistic(
    statistic: Callable[[BaseEstimator], ArrayLike], fitted: BaseEstimator
) -> Array:
    return np.asarray(statistic(fitted), dtype=np.float64).ravel()


def _aligned_parameters(reference: Parameters, fitted: BaseEstimator) -> Array:
    """Return a refit's parameters in the reference's order, with NaN for undetermined ones."""
    parameters = parameters_of(fitted)
    return parameters.as_in(reference, np.where(parameters.identified, parameters.values, np.nan))


def _split_outcomes(outcomes: list[Outcome]) -> tuple[Array, list[list[Warning]], list[str]]:
    """Return the statistics and warnings of the fits that succeeded, and the others' messages."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, str)]
    fits = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    return np.array([values for values, _ in fits]), [notes for _, notes in fits], errors


def _check_resamples(
    record: Record | None, samples: Array, notes: list[list[Warning]]
) -> list[Warning]:
    """Return warnings of refits that warned, undetermined parameters and uncertain errors."""
    messages = []
    # A negative residual variance leaves the coefficients alone, and the first fit has told of any
    # preprocessing. Other warnings may matter.
    ignored = ErrorModelWarning, InputWarning, PreprocessingWarning
    relevant = [[note for note in refit if not isinstance(note, ignored)] for refit in notes]
    warned = [refit for refit in relevant if refit]
    if warned:
        messages.append(
            f"The fit warned on {len(warned)} of {len(notes)} resamples, which are kept. The first "
            f"warning: {warned[0][0]}"
        )
    missing = np.isnan(samples)
    sometimes_missing = missing & ~missing.all(axis=0)
    if count := int(sometimes_missing.any(axis=1).sum()):
        messages.append(
            f"{count} of {len(notes)} resamples leave some parameter undetermined, as a rare "
            "category or a feature selector does. Its interval rests on the others."
        )
    if record is not None and record.error_dof is not None:
        messages.append(
            "The bootstrap takes the stated errors as known, so its intervals leave out the "
            "uncertainty of error_dof, which the estimator's own include."
        )
    return [IdentificationWarning(cite("failed-resamples", message)) for message in messages]


def _acceleration(jackknife: Array) -> Array:
    """Return each parameter's BCa acceleration, from its ``(fits, k)`` jackknife values.

    With d the mean of the values less each value, it is ``sum(d^3) / (6 sum(d^2)^1.5)``.
    """
    if len(jackknife) < _MIN_JACKKNIFE_FITS:
        return np.zeros(jackknife.shape[1])
    values = np.ma.masked_invalid(jackknife)
    deviations = (values.mean(axis=0) - values).filled(0)
    norm = np.sqrt((deviations**2).sum(axis=0))
    return ((deviations / np.where(norm > 0, norm, 1)) ** 3).sum(axis=0) / 6


def _bca_quantiles(z: Array, estimate: Array, samples: Array, acceleration: Array) -> Array:
    """Return the ``(k, 2)`` normal quantiles z, corrected for bias and skewness (Efron 1987).

    They are ``b + (b + z) / (1 - acceleration (b + z))``, where the bias b is the normal quantile
    of the share of the samples that lie below the estimate.
    """
    # A sample that equals the estimate counts as half below it.
    signs = np.ma.masked_invalid(np.sign(estimate - samples))
    share_below = (signs.mean(axis=0).filled(0) + 1) / 2
    # A share of 0 or 1 would make the bias infinite.
    half_sample = 0.5 / len(samples)
    bias = special.ndtri(np.clip(share_below, half_sample, 1 - half_sample))[:, None]
    denominator = np.maximum(1 - acceleration[:, None] * (bias + z), _MIN_BCA_DENOMINATOR)
    return bias + (bias + z) / denominator
