"""Intervals by resampling."""

import warnings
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

from .._base.pipelines import defensive_copy, final_step, quiet_fit, report_trouble, seeded_clone
from .._base.record import Record
from .._base.tool_interface import Parameters, parameters_of, record_of, rotates
from .._blocks.design import is_count
from .._covariance.clusters import ONE_CLUSTER, few_clusters
from .._input.clusters import read_clusters
from .._input.containers import native
from .._input.fit_data import refuse_lazy
from .._input.raw_tables import count_rows, for_rows, labelled_rows, take_rows
from .._input.tables import check_aligned, is_pandas, read_table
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

_METHODS = ("bca", "percentile")
_JACKKNIFE_SIZE = 200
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
        z = np.tile(special.ndtri([(1 - level) / 2, (1 + level) / 2]), (len(self.estimate), 1))
        if method == "bca" and self.acceleration is None:
            raise ValueError("BCa needs a jackknife: run bootstrap with method='bca'.")
        if method != "percentile" and self.acceleration is not None:
            signs = np.ma.masked_invalid(np.sign(self.estimate - self.samples))
            below = (signs.mean(axis=0).filled(0) + 1) / 2
            least = 0.5 / len(self.samples)
            bias = special.ndtri(np.clip(below, least, 1 - least))[:, None]
            z = bias + (bias + z) / np.maximum(1 - self.acceleration[:, None] * (bias + z), 1e-3)
        limits = np.full(z.shape, np.nan)
        for j in np.flatnonzero(np.isfinite(self.samples).any(axis=0)):
            limits[j] = np.nanquantile(self.samples[:, j], special.ndtr(z[j]))
        return limits

    def _table(self) -> Table:
        rows = np.column_stack([self.estimate, self.stderr, self.conf_int()])
        names = "estimate", "std err", *limit_names(self.confidence_level)
        kind = "percentile" if self.acceleration is None else "BCa"
        title = f"Bootstrap of {len(self.samples)} resamples, with {kind} intervals"
        return Table(
            [title], self.names, dict(zip(names, figures(rows, rows[:, 1]).T, strict=True))
        )


@dataclass(frozen=True)
class _Resampler:
    """Refits on rows chosen by a task: a resample's seed, or the rows that a jackknife drops."""

    estimator: BaseEstimator
    X: object
    y: object
    params: dict[str, Any]
    count_name: str | None  # the parameter that holds frequency weights
    measure: Callable[[BaseEstimator], Array]
    clusters: list[Array] | None  # the rows of each

    def __call__(
        self, task: tuple[np.random.SeedSequence, Array | None]
    ) -> tuple[Array, list[Warning]] | str:
        seed, dropped = task
        rng, n = np.random.default_rng(seed), count_rows(self.X)
        counts, labels = None, None
        if self.clusters is not None:
            size = len(self.clusters)
            drawn = (
                rng.integers(size, size=size)
                if dropped is None
                else np.delete(np.arange(size), dropped)
            )
            members = [self.clusters[g] for g in drawn]
            # A cluster that is drawn twice counts as two.
            rows, labels = (
                np.concatenate(members),
                np.repeat(np.arange(len(drawn)), list(map(len, members))),
            )
        elif self.count_name is not None:
            # Counts stand for copies of rows, and it is the copies that are resampled.
            counts = self.params[self.count_name]
            if dropped is None:
                counts = rng.multinomial(round(counts.sum()), counts / counts.sum())
            elif counts.sum() > _JACKKNIFE_SIZE:
                counts = np.maximum(counts - rng.poisson(counts / _JACKKNIFE_SIZE), 0)
            else:
                row = np.searchsorted(np.cumsum(counts), dropped[0] + 0.5)
                counts = np.maximum(counts - (np.arange(n) == row), 0)
            rows = np.flatnonzero(counts)
        else:
            rows = rng.integers(n, size=n) if dropped is None else np.delete(np.arange(n), dropped)
        params = {
            name: take_rows(value, rows) if count_rows(value) == n else value
            for name, value in self.params.items()
        }
        if counts is not None:
            params[self.count_name or ""] = counts[rows]
        params |= {name: labels for name in params if name.rpartition("__")[2] == "clusters"}
        X, y = take_rows(self.X, rows), take_rows(self.y, rows)
        # The first fit checked the order, and resampled labels could no longer show it.
        taken = [value for name, value in params.items() if value is not self.params[name]]
        labelled = [value for value in (X, y, *taken) if is_pandas(value)]
        for value in labelled[1:]:
            value.index = labelled[0].index
        outcome = quiet_fit(self.estimator, X, y, params, int(rng.integers(2**31)))
        if isinstance(outcome, str):
            return outcome
        return self.measure(outcome.estimator), outcome.notes


def _as_in(whole: Parameters, fitted: BaseEstimator) -> Array:
    """A refit's parameters, in the places of those of the fit to all rows."""
    own = parameters_of(fitted)
    return own.as_in(whole, np.where(own.identified, own.values, np.nan))


def _statistic(statistic: Callable[[BaseEstimator], ArrayLike], fitted: BaseEstimator) -> Array:
    return np.asarray(statistic(fitted), dtype=np.float64).ravel()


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
    total = check_integer(n_resamples, "n_resamples", 2, MAX_REFITS)
    check_level(confidence_level)
    check_choice(method, "method", _METHODS)
    *seeds, own = spawn_seeds(random_state, total + _JACKKNIFE_SIZE + 1)
    rng, params = np.random.default_rng(own), {k: v for k, v in fit_params.items() if v is not None}
    template = clone(estimator)
    refuse_lazy(native(X))
    X, y = for_rows(X), for_rows(y)
    params = {name: for_rows(value) for name, value in params.items()}
    if statistic is None and hasattr(final_step(template), "cov_type"):
        final_step(template).set_params(cov_type=None)
    clusters = params.get(f"{_last_name(template)}__clusters") if clusters is None else clusters
    members = None if clusters is None else _members(clusters, X)
    if members is not None and statistic is not None and has_fit_parameter(template, "clusters"):
        params["clusters"] = clusters
    fitted = seeded_clone(template, int(rng.integers(2**31)))
    fitted.fit(defensive_copy(template, X), defensive_copy(template, y), **params)
    record = record_of(fitted)
    if record is not None and not record.takes_any_rows:
        raise ValueError(
            "The function holds an array with a value for each row, which would not be resampled "
            "with the rows. Pass it as a column of X."
        )
    count_name = (
        None if record is None or record.sampling or members else _frequency_weights(params)
    )
    if statistic is None:
        whole = parameters_of(fitted)
        measure, estimate, names = partial(_as_in, whole), whole.values, whole.names
        if rotates(template):
            warn(IdentificationWarning(cite("failed-resamples", _ROTATED)))
    else:
        measure = partial(_statistic, statistic)
        estimate = measure(fitted)
        names = [f"statistic {j}" for j in range(len(estimate))]
    resample, n = _Resampler(template, X, y, params, count_name, measure, members), count_rows(X)
    tasks: list[tuple[np.random.SeedSequence, Array | None]] = [
        (seed, None) for seed in seeds[:total]
    ]
    if method == "bca":
        units = n if count_name is None else min(round(params[count_name].sum()), _JACKKNIFE_SIZE)
        units = len(members) if members else units
        groups = np.array_split(rng.permutation(units), min(units, _JACKKNIFE_SIZE))
        tasks += [(seed, rows) for seed, rows in zip(seeds[total:], groups, strict=False)]
    outcomes = run_tasks(resample, tasks, n_jobs, "bootstrap" if verbose else None)
    errors = [outcome for outcome in outcomes[:total] if isinstance(outcome, str)]
    report_trouble(errors, total, "resamples")
    samples, notes = zip(*(o for o in outcomes[:total] if not isinstance(o, str)), strict=True)
    _report_doubts(record, np.array(samples), notes)
    left_out = [outcome[0] for outcome in outcomes[total:] if not isinstance(outcome, str)]
    return BootstrapResult(
        names,
        estimate,
        np.array(samples),
        _acceleration(np.reshape(left_out, (-1, len(estimate)))) if method == "bca" else None,
        confidence_level,
        len(errors),
        sum(map(bool, notes)),
    )


def _last_name(estimator: BaseEstimator) -> str:
    return estimator.steps[-1][0] if isinstance(estimator, Pipeline) else ""


def _members(clusters: object, X: object) -> list[Array]:
    """The rows of each cluster, in the order of their first rows."""
    labels = read_clusters(clusters)
    check_aligned({"X": labelled_rows(X), "clusters": labels})
    codes = labels.values[:][:, 0]
    order = np.argsort(codes, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    if len(members) < 2:
        raise ValueError(ONE_CLUSTER)
    for note in few_clusters(len(members)):
        warn(note)
    return sorted(members, key=lambda rows: rows[0])


def _frequency_weights(params: dict[str, Any]) -> str | None:
    """Find the parameter that holds counts, and make it an array."""
    names = [name for name in params if name.rpartition("__")[2] == "sample_weight"]
    if not names or np.isscalar(params[names[-1]]):
        return None
    counts = np.array(read_table(params[names[-1]], "sample_weight").values[:], dtype=float).ravel()
    if counts.sum() < min(np.count_nonzero(counts), 10):
        raise ValueError(
            f"sample_weight adds up to {counts.sum():.4g}, too little to be a count of rows to "
            "resample. For survey weights set weight_type='sampling'."
        )
    if not is_count(float(counts.sum()), int(np.count_nonzero(counts))):
        message = (
            "sample_weight is read as counts, and it is the copies of rows that are resampled. "
            "These weights are not whole numbers. For survey weights, exposures or precisions, "
            "resample whole rows with clusters=np.arange(len(y))."
        )
        warn(InputWarning(cite("weights-are-counts", message)))
    params[names[-1]] = counts
    return names[-1]


def _report_doubts(record: Record | None, samples: Array, notes: tuple[list[Warning], ...]) -> None:
    messages = []
    # A negative residual variance leaves the coefficients alone, and the first fit has told of any
    # preprocessing. Other warnings may matter.
    told = ErrorModelWarning, InputWarning, PreprocessingWarning
    doubts = [[note for note in own if not isinstance(note, told)] for own in notes]
    if count := sum(map(bool, doubts)):
        messages.append(
            f"The fit warned on {count} of {len(notes)} resamples, which are kept. The first "
            f"warning: {next(filter(None, doubts))[0]}"
        )
    missing = np.isnan(samples)
    if count := int((missing & ~missing.all(axis=0)).any(axis=1).sum()):
        messages.append(
            f"{count} of {len(notes)} resamples leave some parameter undetermined, as a rare "
            "category or a feature selector does. Its interval rests on the others."
        )
    if record is not None and record.error_dof is not None:
        messages.append(
            "The bootstrap takes the stated errors as known, so its intervals leave out the "
            "uncertainty of error_dof, which the estimator's own include."
        )
    for message in messages:
        warnings.warn(cite("failed-resamples", message), IdentificationWarning, stacklevel=3)


def _acceleration(left_out: Array) -> Array:
    if len(left_out) < 3:
        return np.zeros(left_out.shape[1])
    values = np.ma.masked_invalid(left_out)
    gaps = (values.mean(axis=0) - values).filled(0)
    size = np.sqrt((gaps**2).sum(axis=0))
    return ((gaps / np.where(size > 0, size, 1)) ** 3).sum(axis=0) / 6
