"""From the arguments of ``fit`` to the record of a logistic or Poisson model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients_from_design import checked_covariance, common_statistics
from ..._blocks.design import Design, make_design, unidentified
from ..._blocks.rows import Block
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families.glm.coefficients import Naive, glm_coefficients
from ..._families.glm.record import GlmRecord
from ..._families.linear.fit import read_settings
from ..._input.class_labels import check_classes
from ..._input.errors.additive import AdditiveErrors, additive_errors
from ..._input.errors.spec import read_error_spec, stated_parameters
from ..._input.fit_data import Data, Scan, scan
from ..._solvers.corrected_moments import is_positive_definite, no_room
from ..._solvers.glm import GlmFit, fit_glm, log_exposure, separation, unbounded_parameters
from ..._solvers.glm_families import Poisson, logistic
from ..._utils.linalg import Array, psd_inverse
from ..._utils.params import (
    check_between,
    check_choice,
    check_integer,
    check_width,
)
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .calibration import Calibrated, centring
from .errors import Errors
from .scores import unbiased_scores
from .solver import Equations, find_root

_NO_ROOT = (
    "The {} score has no sound root, as happens with large errors, strong effects or few rows, and "
    "when the error is overstated. This is the fit by calibration, whose bias its intervals leave "
    "out."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ScoreRecord(GlmRecord):
    x_error_variance_: Array
    has_exposure: bool = False


def fit_record(estimator: BaseEstimator, data: Data, classes: Array | None) -> ScoreRecord:
    """``classes`` is None for counts."""
    default = "corrected" if classes is None else "conditional"
    check_choice(estimator.method, "method", (default, "calibration"))
    options = estimator.predict_from, estimator.fit_intercept, estimator.weight_type
    settings = read_settings(
        estimator.cov_type, *options, ("robust", "hc3", "auto"), data.clustered
    )
    limits = (
        check_integer(estimator.max_iter, "max_iter", 1),
        check_between(estimator.tol, "tol", 0),
    )
    seen, stated = _first_pass(estimator, data)
    if classes is not None:
        check_classes(classes)
    family, labels = Poisson() if classes is None else logistic(len(classes)), data.columns.labels
    check_width(family.size * len(labels), "coefficients")
    error = stated.mean[:-1, :-1]
    if estimator.cov_type == "auto" and not error.any():
        settings = replace(settings, cov_type="robust")
    make = partial(
        make_design, seen.moments, labels, error.diagonal() > 0, sampling=settings.sampling
    )
    design = settings.applied(make(fit_intercept=settings.fit_intercept))
    restate, words = stated.describe(labels)
    doubts = check_preprocessing(estimator, seen, data.columns, design.noisy, data.errors)
    problem, centred = unidentified(design), design if design.fit_intercept else make()
    with explained_by(doubts):
        if problem is None and not is_positive_definite(centred, error):
            raise no_room(
                centred,
                error,
                restate,
                remedy="wrap a penalised model in EIVClassifier or EIVRegressor",
            )
    start = _level_of_counts(data, design) if classes is None else None
    naive = fit_glm(data.rows, design, family, start)
    plain = Equations(unbiased_scores(family), family, Errors(design, 0 * error, None), data.rows)
    notes: list[Warning] = [problem] if problem else naive.notes + separation(design, naive, family)
    lost = unbounded_parameters(design, naive)[int(design.fit_intercept) :][design.noisy].any()
    identified, method, equations, fit = not (problem or lost), estimator.method, plain, naive
    if not identified:
        method = "plain"
        notes += [
            IdentificationWarning(cite("separation", "The coefficients are the uncorrected ones."))
        ] * (problem is None)
    elif error.any():
        equations = replace(plain, errors=Errors(design, error, stated.unreliability))
        equations, fit = _correct(equations, naive, method, *limits)
        method = "calibration" if equations.kind is Calibrated else method
        notes += [IdentificationWarning(cite("no-sound-root", _NO_ROOT.format(default)))] * (
            method != estimator.method
        ) + fit.notes
    if identified:
        notes += _few_events(data, classes) + _uneven_errors(data, method, seen)
    compute = partial(equations.covariance, fit) if identified else None
    inner = checked_covariance(design, settings.cov_type, compute, fit.params.size, notes)
    dof, own = np.inf if isinstance(inner, str) or not inner.clusters else inner.clusters - 1, None
    if not isinstance(inner, str):
        own = inner.matrix
        robust = classes is None or settings.observed or settings.sampling or data.clustered
        if fit is not naive and not robust and np.isfinite(own).all():
            own = psd_inverse(naive.information) / design.n
        elif fit is not naive and np.isfinite(own).all():
            simple = Errors(replace(design, leverage=False), 0 * error, None)
            own = replace(plain, errors=simple).covariance(naive).matrix
    table, moved = glm_coefficients(
        design, family, fit, inner, dof, Naive(design, naive.params, own, dof), classes
    )
    observed = seen.moments.covariance[:-1, :-1]
    return ScoreRecord(
        columns=data.columns,
        notes=notes + doubts,
        coefficients=table,
        identified=identified,
        sampling=settings.sampling,
        error_model=words or "No error stated: maximum likelihood",
        statistics={**common_statistics(design, settings.cov_type, inner), "Method": method},
        method_=method,
        n_iter_=fit.n_iter,
        classes_=classes,
        latent_mean_=seen.moments.mean[:-1].copy(),
        latent_covariance_=observed - error,
        observed_covariance=observed,
        centre=design.centre,
        naive_covariance=moved,
        x_error_variance_=error.diagonal().copy(),
        unbounded=unbounded_parameters(design, fit),
        has_exposure="exposure" in seen.ranges,
    )


def _first_pass(estimator: BaseEstimator, data: Data) -> tuple[Scan, AdditiveErrors]:
    spec = read_error_spec(stated_parameters(estimator), data.columns, data.errors)
    constant = spec.constant
    seen = scan(data, constant if data.errors else None)
    mean = constant if seen.error_total is None else seen.error_total / seen.moments.weight
    return seen, additive_errors(spec, constant, mean, seen.moments)


def check_counts(block: Block) -> Array:
    """Require counts, and an exposure above zero. Return the block's total exposure and count."""
    if (least := block.y.min()) < 0:
        raise ValueError(
            f"y holds a negative value ({least:.6g}), and counts or rates are at least 0."
        )
    if not np.all(block.errors.get("exposure", 1)):
        raise ValueError("exposure is 0 in some rows, which therefore say nothing. Drop them.")
    return np.array(
        [np.sum(block.counts * np.exp(log_exposure(block))), block.counts @ block.y[:, 0]]
    )


def _few_events(data: Data, classes: Array | None) -> list[Warning]:
    """A warning, if a class, or the counts above zero, have too few rows for a sandwich."""
    counts = data.rows.sum(partial(_count_events, 0 if classes is None else len(classes)))
    which = (
        "a count above zero"
        if classes is None
        else f"the class {classes.tolist()[counts.argmin()]!r}"
    )
    message = (
        f"Only {counts.min():g} row(s) have {which}, so the standard errors may be far too small. "
        "Merge or drop so rare an outcome."
    )
    return [IdentificationWarning(cite("too-few-rows", message))] * bool(counts.min() < 5)


def _count_events(n_classes: int, block: Block) -> Array:
    y, counts = block.y[:, 0], np.maximum(block.counts, 1)
    return (
        np.bincount(y.astype(int), counts, n_classes) if n_classes else np.array([counts @ (y > 0)])
    )


def _uneven_errors(data: Data, method: str, seen: Scan) -> list[Warning]:
    """A warning, if the mean error that calibration uses comes from a few rows."""
    if method != "calibration" or seen.error_total is None:
        return []
    total, squares = seen.error_total.diagonal()[:-1], data.rows.sum(_fourth_powers)
    rows = np.divide(total**2, squares, out=np.full(len(total), np.inf), where=squares > 0)
    share = (
        total / seen.moments.weight / np.maximum(seen.moments.covariance.diagonal()[:-1], 1e-300)
    )
    message = (
        f"About {rows.min():.0f} rows hold most of a column's error, which calibration spreads "
        "over all rows, so it may be far off. Drop the rows whose errors are far larger than the "
        "rest."
    )
    return [ErrorModelWarning(cite("uneven-error-bars", message))] * bool(
        ((rows < min(seen.n_rows / 20, 100)) & (share > 0.1)).any()
    )


def _fourth_powers(block: Block) -> Array:
    return block.counts @ block.errors["x_error_std"] ** 4


def _level_of_counts(data: Data, design: Design) -> Array:
    """The parameters of one rate for all rows."""
    exposure, count = data.rows.sum(check_counts)
    if count == 0:
        raise ValueError("Every count in y is zero, so there is no rate to model.")
    return np.log(count / exposure) * centring(design)[0][None]


def _correct(
    equations: Equations, naive: GlmFit, method: str, max_iter: int, tol: float
) -> tuple[Equations, GlmFit]:
    """Solve the unbiased scores if that is wanted and possible, and otherwise calibration's."""
    if method != "calibration" and (
        fit := find_root(equations, naive, naive.params, max_iter, tol)
    ):
        return equations, fit
    # With an intercept, calibration only restates the uncorrected fit, so this is its answer.
    errors, equations = equations.errors, replace(equations, kind=Calibrated)
    mean, precision = centring(errors.design)
    gain = errors.inner @ precision
    start = np.linalg.solve((np.eye(len(gain)) - gain).T, naive.params.T).T
    if isinstance(equations.family, Poisson):
        start -= mean * (start @ (errors.inner - gain @ errors.inner) @ start.T) / 2
    for point in start, naive.params:
        if fit := find_root(equations, naive, point, max_iter, tol):
            return equations, fit
    raise ValueError(
        "With errors this large, neither method has a solution. They may be overstated, or the "
        "model may need an intercept."
    )
