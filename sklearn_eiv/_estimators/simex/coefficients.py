"""The path of a base's coefficients over the levels, and the covariance at its end."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import base_coefficients, base_parameters, make_covariance
from ..._base.coefficients_from_design import checked_covariance, naive_stderr, parameter_maps
from ..._base.pipelines import final_step, term_names
from ..._utils.linalg import Array
from .extrapolation import extrapolate, monte_carlo_error, pole_warning
from .glm import Glm
from .record import SimexRecord
from .refits import AntitheticPair
from .simulation import stefanski_cook

NO_FORMULA = (
    "SIMEX has them only for unpenalised LinearRegression, PoissonRegressor(alpha=0) and binary "
    "LogisticRegression(C=np.inf), up to a limit of 2,000 terms (or 1e8 cells, if sparse). "
    "Use sklearn_eiv.inference.bootstrap."
)
NEGATIVE = (
    "a variance extrapolates to below zero. Raise n_repeats, or use "
    "sklearn_eiv.inference.bootstrap."
)

# With fewer pairs than this, the summary says that the covariance between draws is itself noisy.
MIN_STEADY_PAIRS = 25
MAX_LISTED = 8  # the Monte Carlo errors that the summary shows


def with_coefficients(record: SimexRecord, pairs: list[AntitheticPair]) -> SimexRecord:
    """Return the record with the extrapolated coefficients of the base's last step."""
    levels = record.levels_
    step = final_step(record.naive_estimator_)
    naive = base_parameters(step)
    names = term_names(record.naive_estimator_, record.columns.labels, naive.shape[1] - 1)

    path = np.tile(naive, (len(levels), 1, 1))
    mc_stderr = np.zeros_like(naive)
    if pairs:
        pair_means = np.array([pair.params for pair in pairs]).mean(axis=2)
        path[1:] = pair_means.mean(axis=0)
        mc_stderr = monte_carlo_error(levels, naive, pair_means, record.extrapolant)
    curve = extrapolate(levels, path, record.extrapolant)
    notes = list(record.notes)
    if curve.pole.any():
        listed = np.array(["intercept", *names])[curve.pole.reshape(naive.shape).any(axis=0)]
        notes.append(pole_warning(", ".join(listed)))

    at_levels = [_coef_and_intercept(step, params) for params in path]
    coef_mc_stderr, intercept_mc_stderr = _coef_and_intercept(step, mc_stderr)
    listed_errors = " ".join(f"{error:.2g}" for error in mc_stderr[0, 1 : 1 + MAX_LISTED])
    return replace(
        record,
        notes=notes,
        coefficients=base_coefficients(step, names, curve.at(), naive, NO_FORMULA),
        statistics={
            "Base": type(step).__name__,
            "Extrapolant": f"{record.extrapolant}, from {2 * len(pairs)} refits at each level",
            "Monte Carlo error of the coefficients": listed_errors,
        },
        coef_mc_stderr_=coef_mc_stderr,
        intercept_mc_stderr_=intercept_mc_stderr,
        coef_path_=np.array([coef for coef, _ in at_levels]),
        intercept_path_=np.array([intercept for _, intercept in at_levels]),
        path=path,
    )


def _coef_and_intercept(step: BaseEstimator, params: Array) -> tuple[Array, Array | float]:
    """Return parameters in the shapes of the step's ``coef_`` and ``intercept_``."""
    intercept = params[:, 0].copy() if np.ndim(step.coef_) == 2 else float(params[0, 0])
    return params[:, 1:].reshape(np.shape(step.coef_)).copy(), intercept


def with_covariance(
    record: SimexRecord, glm: Glm, naive_covariance: Array, pairs: list[AntitheticPair]
) -> SimexRecord:
    """Return the record with Stefanski and Cook's covariance, given that of the naive fit."""
    design = glm.design
    scatter_variance = np.nan
    if glm.is_linear and design.dof > 0:
        scatter_variance = _extrapolated_scatter(record, glm, pairs)

    notes = list(record.notes)
    compute = partial(_extrapolated_covariance, record, glm, naive_covariance, pairs)
    inner = checked_covariance(design, "model", compute, design.n_params, notes, NEGATIVE)
    jacobian, null = parameter_maps(design)
    dof = design.dof if glm.is_linear else np.inf
    coefficients = replace(
        record.table(),
        null=null,
        covariance=make_covariance(inner, jacobian, null, dof),
        naive_stderr=naive_stderr(jacobian, naive_covariance) if design.dof > 0 else None,
        naive_dof=dof,
    )
    advice = []
    if 0 < len(pairs) < MIN_STEADY_PAIRS:
        advice.append(
            f"With n_repeats below {2 * MIN_STEADY_PAIRS} the standard errors are themselves noisy."
        )
    return replace(
        record,
        notes=notes,
        coefficients=coefficients,
        advice=advice,
        family=glm.family.name,
        centre=design.centre,
        scatter_variance=scatter_variance,
    )


def _extrapolated_covariance(
    record: SimexRecord, glm: Glm, naive_covariance: Array, pairs: list[AntitheticPair]
) -> Array:
    """Return the inner covariance of the corrected parameters."""
    levels = record.levels_
    model_based = np.tile(naive_covariance, (len(levels), 1, 1))
    if pairs:
        model_based[1:] = np.mean([pair.covariance for pair in pairs], axis=0)
    shape = -1, len(levels) - 1, 2, len(glm.design.names) + 1
    draws = np.array([pair.params for pair in pairs]).reshape(shape)
    return stefanski_cook(glm, levels, draws, model_based, record.extrapolant)


def _extrapolated_scatter(record: SimexRecord, glm: Glm, pairs: list[AntitheticPair]) -> float:
    """Return the residual variance that a linear base would have with no error in X."""
    variances = np.full(len(record.levels_), glm.residual_variance(glm.design))
    if pairs:
        variances[1:] = np.mean([pair.residual_variance for pair in pairs], axis=0)
    return max(float(extrapolate(record.levels_, variances, record.extrapolant).at()), 0)
