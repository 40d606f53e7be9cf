"""The path of a base's coefficients over the levels, and the covariance at its end."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import base_coefficients, base_parameters, make_covariance
from ..._base.coefficients_from_design import checked_covariance, naive_stderr, parameter_maps
from ..._base.pipelines import final_step, term_names
from ..._utils.linalg import Array
from .extrapolation import extrapolate, monte_carlo_error, pole_warning
from .glm import Glm
from .record import SimexRecord
from .refits import Pair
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


def with_coefficients(record: SimexRecord, pairs: list[Pair]) -> SimexRecord:
    """Extrapolate the coefficients of the base's last step."""
    naive, levels, extrapolant = record.naive_estimator_, record.levels_, record.extrapolant
    step, notes = final_step(naive), list(record.notes)
    start = base_parameters(step)
    names = term_names(naive, record.columns.labels, start.shape[1] - 1)
    path, error = np.tile(start, (len(levels), 1, 1)), np.zeros_like(start)
    if pairs:
        means = np.array([pair.params for pair in pairs]).mean(axis=2)
        path[1:] = means.mean(axis=0)
        error = monte_carlo_error(levels, start, means, extrapolant)
    curve = extrapolate(levels, path, extrapolant)
    if curve.pole.any():
        listed = np.array(["intercept", *names])[curve.pole.reshape(start.shape).any(axis=0)]
        notes.append(pole_warning(", ".join(listed)))
    end, at_levels, mc = (
        curve.at(),
        [_shaped(step, params) for params in path],
        _shaped(step, error),
    )
    return replace(
        record,
        notes=notes,
        coefficients=base_coefficients(step, names, end, start, NO_FORMULA),
        statistics={
            "Base": type(step).__name__,
            "Extrapolant": f"{extrapolant}, from {2 * len(pairs)} refits at each level",
            "Monte Carlo error of the coefficients": " ".join(f"{e:.2g}" for e in error[0, 1:9]),
        },
        coef_mc_stderr_=mc[0],
        intercept_mc_stderr_=mc[1],
        coef_path_=np.array([coef for coef, _ in at_levels]),
        intercept_path_=np.array([intercept for _, intercept in at_levels]),
        path=path,
    )


def _shaped(step: BaseEstimator, params: Array) -> tuple[Array, Array | float]:
    """Parameters in the shapes of the step's own ``coef_`` and ``intercept_``."""
    intercept = params[:, 0].copy() if np.ndim(step.coef_) == 2 else float(params[0, 0])
    return params[:, 1:].reshape(np.shape(step.coef_)).copy(), intercept


def with_covariance(record: SimexRecord, glm: Glm, own: Array, pairs: list[Pair]) -> SimexRecord:
    """Stefanski and Cook's covariance. ``own`` is the base's, on the data as given."""
    design, levels, extrapolant = glm.design, record.levels_, record.extrapolant
    (jacobian, null), notes, scatter = parameter_maps(design), list(record.notes), np.nan

    def compute() -> Array:
        model_based = np.tile(own, (len(levels), 1, 1))
        if pairs:
            model_based[1:] = np.mean([pair.covariance for pair in pairs], axis=0)
        shape = -1, len(levels) - 1, 2, len(design.names) + 1
        draws = np.array([pair.params for pair in pairs]).reshape(shape)
        return stefanski_cook(glm, levels, draws, model_based, extrapolant)

    if glm.is_linear and design.dof > 0:
        variances = np.full(len(levels), glm.residual_variance(design))
        if pairs:
            variances[1:] = np.mean([pair.residual_variance for pair in pairs], axis=0)
        scatter = max(float(extrapolate(levels, variances, extrapolant).at()), 0)
    inner = checked_covariance(design, "model", compute, design.n_params, notes, NEGATIVE)
    dof, few = design.dof if glm.is_linear else np.inf, 0 < len(pairs) < 25
    table = replace(
        record.table(),
        null=null,
        covariance=make_covariance(inner, jacobian, null, dof),
        naive_stderr=naive_stderr(jacobian, own) if design.dof > 0 else None,
        naive_dof=dof,
    )
    return replace(
        record,
        notes=notes,
        coefficients=table,
        advice=["With n_repeats below 50 the standard errors are themselves noisy."] * few,
        family=glm.family.name,
        centre=design.centre,
        scatter_variance=scatter,
    )
