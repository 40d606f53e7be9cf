"""A fit, as the values that ODRPACK returns."""

import numpy as np

from .._estimators.curve.descent import Descent
from .._estimators.curve.inference import split_directions
from .._estimators.curve.problem import ParameterSpace, Problem
from .._utils.linalg import EPS, Array
from .._utils.warnings import cite, warn
from ._data import Data, OdrWarning
from ._output import NOT_A_NUMBER, Output

# ODRPACK's codes for why it stopped. _NOT_FULL_RANK is added to the others.
_SUM_OF_SQUARES_CONVERGED = 1
_PARAMETERS_CONVERGED = 2
_NOT_CONVERGED = 4
_NOT_FULL_RANK = 10


def make_output(
    data: Data,
    problem: Problem,
    space: ParameterSpace,
    fit: Descent,
    is_finite: bool,
    max_iter: int,
    wants_covariance: bool,
) -> Output:
    """Return the output of a run, and warn if it is not a minimum."""
    directions = split_directions(space, fit)
    to_all_params = np.eye(len(space.start))[:, space.free]
    root = to_all_params @ directions.basis * wants_covariance
    residual_variance = fit.chi2 / max(_count_points(problem) - root.shape[1], 1)
    stderr = np.sqrt(residual_variance * (root * root).sum(axis=1))
    stderr[(to_all_params @ directions.null).any(axis=1)] = np.nan

    info = _stop_code(space, fit, is_finite, max_iter, has_full_rank=not directions.null.size)
    _warn_unless_minimum(info, fit.n_iter < max_iter)

    at = fit.projections
    y_shape = np.shape(data.y) or (at.fitted.shape if len(at.fitted) > 1 else (len(problem),))
    chi2_in_x = float((at.u**2).sum())
    details = {
        "delta": (at.X - problem.x).reshape(data.x.shape),
        "eps": (at.fitted - problem.y).reshape(y_shape),
        "xplus": at.X.reshape(data.x.shape).copy(),
        "y": at.fitted.reshape(y_shape),
        "res_var": residual_variance,
        "sum_square": fit.chi2,
        "sum_square_delta": chi2_in_x,
        "sum_square_eps": max(fit.chi2 - chi2_in_x, 0.0),
        "inv_condnum": _inverse_condition(fit.factor),
        "rel_error": EPS,
        "info": info,
    }
    return Output((fit.params.copy(), stderr, root @ root.T, details))


def _count_points(problem: Problem) -> int:
    """Return the number of points in which some response has a weight."""
    if problem.whiten is None:
        return len(problem)
    has_weight = problem.whiten.reshape(-1, problem.whiten.shape[-1]).any(axis=0)
    return int(np.broadcast_to(has_weight, len(problem)).sum())


def _stop_code(
    space: ParameterSpace, fit: Descent, is_finite: bool, max_iter: int, has_full_rank: bool
) -> int:
    """Return ODRPACK's ``info``."""
    if not is_finite or not np.isfinite(fit.chi2):
        return NOT_A_NUMBER
    is_on_plateau = not fit.exact and len(space.free) > 0 and not fit.factor.any()
    if not fit.converged or not max_iter or is_on_plateau:
        info = _NOT_CONVERGED
    else:
        info = _PARAMETERS_CONVERGED if fit.exact else _SUM_OF_SQUARES_CONVERGED
    return info if has_full_rank else info + _NOT_FULL_RANK


def _warn_unless_minimum(info: int, had_steps_left: bool) -> None:
    """Warn of a failure, unless the run only used up the steps that it was allowed."""
    advice = "so the result is not a reliable minimum. Try another beta0, or ifixb."
    if info == NOT_A_NUMBER:
        message = "The data, or the model at beta0, hold NaN or infinity. Nothing was fitted."
    elif info > _NOT_FULL_RANK:
        message = f"Some parameters have no effect of their own, {advice}"
    elif info == _NOT_CONVERGED and had_steps_left:
        message = f"No step would help, {advice}"
    else:
        return
    warn(OdrWarning(cite("not-converged", message)))


def _inverse_condition(factor: Array) -> float:
    """Return the reciprocal condition number of the derivatives, with their columns scaled."""
    factor = np.nan_to_num(factor, posinf=0, neginf=0)
    scaled = factor / (np.abs(factor).max(axis=0, initial=0) + 1e-300)
    values = np.linalg.svd(scaled, compute_uv=False)
    return float(values[-1] / values[0]) if values.any() else 0.0
