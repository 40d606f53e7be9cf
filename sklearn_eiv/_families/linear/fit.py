"""From a solver's answer to the record of a linear regressor."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._base.coefficients import Coefficients, make_covariance
from ..._base.coefficients_from_design import (
    CovarianceSource,
    checked_covariance,
    common_statistics,
    inner_parameters,
    naive_covariance,
    naive_stderr,
    parameter_maps,
)
from ..._blocks.design import Design
from ..._blocks.rows import Rows
from ..._diagnostics.shared_readings import check_shared_readings
from ..._input.fit_data import Data
from ..._utils.linalg import Array
from ..._utils.params import check_choice, check_flag, read_predict_from
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .record import LinearRecord

_NOTABLE_CHANGE = 0.5  # standard errors; a bias of this size takes 95% coverage down to 92%


@dataclass(frozen=True)
class Settings:
    """The options that linear regressors have in common, checked."""

    cov_type: str | None  # the one that is used
    observed: bool  # predict_from
    fit_intercept: bool
    sampling: bool  # weight_type
    clustered: bool

    @property
    def sandwich(self) -> bool:
        return self.cov_type in ("robust", "hc3")

    def with_sandwich_options(self, design: Design) -> Design:
        """Return the design, told which sandwich is wanted."""
        return replace(design, leverage=self.cov_type == "hc3", clustered=self.clustered)


def read_settings(
    cov_type: str | None,
    predict_from: str,
    fit_intercept: bool = True,
    weight_type: str = "frequency",
    cov_types: tuple[str, ...] = ("auto", "hc3", "robust", "model"),
    clustered: bool = False,
) -> Settings:
    """Check those options. Only a sandwich can allow for survey weights or clusters."""
    check_choice(weight_type, "weight_type", ("frequency", "sampling"))
    check_choice(cov_type, "cov_type", (*cov_types, None))
    intercept = check_flag(fit_intercept, "fit_intercept")
    sampling = weight_type == "sampling"
    if cov_type == "auto" or (clustered and cov_type not in ("robust", None)):
        cov_type = "hc3"
    elif sampling and cov_type not in ("hc3", None):
        cov_type = "robust"
    return Settings(cov_type, read_predict_from(predict_from), intercept, sampling, clustered)


@dataclass(frozen=True, kw_only=True)
class LinearFit:
    """A solver's answer. Fields mean what they do in `LinearRecord`."""

    slopes: Array  # (rank, targets) inner
    covariance: CovarianceSource
    notes: list[Warning]
    advice: list[str] = field(default_factory=list)
    error_model: str = ""
    error_mean: Array
    error_constant: Array | None = None  # if not all of error_mean
    error_factor: float = 1.0
    errors_are_estimated: bool = False
    scatter_variance: float | None = None  # None if the model allows for no scatter
    latent_mean: Array | None = None  # if not the terms' own
    level: Array | float = 0.0  # at the centre, less the mean of y
    dof: float | None = None  # of Student's t, if not n - k
    total_variance: float | None = None  # of a residual, if not its plain mean square
    dof_change: Array | None = None  # of the inner parameters, had dof_correction been set
    dof_advice: str = "Set dof_correction=True"
    error_dof: float | None = None
    statistics: dict[str, float | str | None] = field(default_factory=dict)


def linear_record(
    data: Data, design: Design, settings: Settings, fit: LinearFit, rows: Rows | None
) -> LinearRecord:
    """Return the record in the user's units, with its covariance. A stream has no ``rows``."""
    p = len(design.noisy)
    size = len(design.y_centre) * design.n_params
    jacobian, null = parameter_maps(design)
    notes = list(fit.notes)
    compute = fit.covariance
    if not (design.residual_root.any() or fit.error_mean.any()) and callable(compute):
        # A sandwich would be made of rounding errors.
        compute = partial(np.zeros, (size, size))
    inner = checked_covariance(design, settings.cov_type, compute, size, notes)
    dof = design.dof if design.dof > 0 else np.nan
    naive = None
    # In place of a covariance that is not available there is a sentence that says why.
    if not isinstance(inner, str):
        # The sandwich of least squares costs a pass, so it is taken only where it will be used.
        robust = design.sampling or design.clustered or (settings.observed and settings.sandwich)
        naive = naive_covariance(design, rows if robust else None)
        if rows is not None:
            notes += check_shared_readings(data, fit.error_mean.diagonal() > 0, design.sampling)
    observed = design.moments.covariance[:p, :p]
    covariance = make_covariance(inner, jacobian, null, fit.dof or design.dof)
    if not isinstance(covariance, str) and fit.dof_change is not None:
        notes += _check_dof_correction(
            design, jacobian @ fit.dof_change, covariance.stderr, fit.dof_advice
        )
    return LinearRecord(
        columns=data.columns,
        notes=notes,
        advice=list(fit.advice),
        coefficients=Coefficients(
            terms=list(design.names),
            params=inner_parameters(design, fit.slopes, fit.level) @ jacobian.T,
            naive=inner_parameters(design, design.least_squares) @ jacobian.T,
            null=null,
            covariance=covariance,
            has_intercept=design.fit_intercept,
            targets=data.targets.labels if data.y_is_2d else None,
            is_2d=data.y_is_2d,
            naive_stderr=None if naive is None else naive_stderr(jacobian, naive),
            naive_dof=dof if isinstance(inner, str) or not inner.clusters else inner.clusters - 1,
        ),
        identified=fit.covariance is not None,
        sampling=design.sampling,
        error_dof=fit.error_dof,
        error_model=fit.error_model or "No error stated: least squares",
        statistics={**common_statistics(design, settings.cov_type, inner), **fit.statistics},
        feature=int((fit.error_mean.diagonal()[: data.columns.count] > 0).argmax()),
        latent_mean_=design.moments.mean[:p].copy() if fit.latent_mean is None else fit.latent_mean,
        latent_covariance_=observed - fit.error_mean[:p, :p],
        observed_covariance=observed,
        centre=design.centre,
        sample_size=design.n,
        error_mean=fit.error_mean,
        error_constant=fit.error_mean if fit.error_constant is None else fit.error_constant,
        error_factor=fit.error_factor,
        errors_are_estimated=fit.errors_are_estimated,
        row_error_names=data.per_row_names,
        scatter_variance=fit.scatter_variance or 0.0,
        scatter_stderr=_scatter_stderr(design, fit),
        naive_covariance=naive,
        naive_variance=design.residual_moment.diagonal() * design.n / dof,
        inflation=design.n / dof,
    )


def _scatter_stderr(design: Design, fit: LinearFit) -> float:
    """Return the uncertainty that subtracting the x errors adds to the scatter's variance."""
    if fit.scatter_variance is None or not fit.error_mean[:-1, :-1].any() or design.dof <= 0:
        return 0.0
    change = fit.slopes - design.least_squares
    total = fit.total_variance or design.residual_moment[0, 0] + (change**2).sum()
    of_y = fit.scatter_variance + fit.error_mean[-1, -1]
    # What the x errors add to a residual's variance is only as well known as they are.
    estimated = (total - of_y) ** 2 / (fit.error_dof or np.inf)
    return float(np.sqrt(2 * (max(total**2 - of_y**2, 0) / design.dof + estimated)))


def _check_dof_correction(
    design: Design, change: Array, stderr: Array, advice: str
) -> list[Warning]:
    """Return a warning if allowing for the degrees of freedom would move a slope notably."""
    moved = (np.abs(change) / np.where(stderr > 0, stderr, np.inf))[int(design.fit_intercept) :]
    if not moved.max() > _NOTABLE_CHANGE:
        return []
    message = (
        "The exact columns, such as dummies, absorb part of the error, so too much of it is "
        f"subtracted. {advice}, which moves the coefficient of "
        f"{design.names[int(moved.argmax())]!r} by {moved.max():.1f} standard errors."
    )
    return [ErrorModelWarning(cite("many-dummies", message))]
