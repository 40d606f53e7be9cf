"""What a proxy fit keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.coefficients_from_design import checked_covariance, common_statistics
from ..._base.relation import NewRows
from ..._blocks.design import Design
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._families.glm.coefficients import Naive, glm_coefficients
from ..._families.glm.record import GlmRecord
from ..._families.linear.fit import Settings
from ..._families.linear.record import LinearRecord
from ..._input.columns import Columns
from ..._solvers.glm import unbounded_parameters
from ..._utils.linalg import Array
from .fits import Sample
from .solver import ProxyFit


@dataclass(frozen=True, kw_only=True, eq=False)
class ProxyLineRecord(LinearRecord):
    method_: str
    is_proxy_: Array
    scatter_dof: float

    def fitted_dof(self, rows: NewRows) -> tuple[Array, float]:
        centred = self.calibrated(rows).latent - self.centre
        return self.coefficients.row_dof(self.covariance(), centred), self.scatter_dof


@dataclass(frozen=True, kw_only=True, eq=False)
class ProxyLogitRecord(GlmRecord):
    is_proxy_: Array


def line_record(
    fit: ProxyFit, sample: Sample, columns: Columns, settings: Settings
) -> ProxyLineRecord:
    """Return the record of a regressor."""
    design = fit.estimate.fit.design
    naive_design = fit.naive.fit.design
    no_stated_error = np.zeros((columns.count + 1,) * 2)
    return ProxyLineRecord(
        **_shared_fields(fit, sample, columns, settings, classes=None),
        feature=int(sample.proxies.argmax()),
        sample_size=design.n,
        scatter_dof=design.dof if design.dof > 0 else np.nan,
        error_mean=no_stated_error,
        error_constant=no_stated_error,
        error_factor=1.0,
        row_error_names=[],
        scatter_variance=fit.scatter,
        naive_variance=naive_design.residual_moment.diagonal() * _inflation(naive_design),
        inflation=_inflation(design),
    )


def _inflation(design: Design) -> float:
    """Return the factor that makes a mean squared residual unbiased."""
    return design.n / design.dof if design.dof > 0 else np.nan


def logit_record(
    fit: ProxyFit, sample: Sample, columns: Columns, settings: Settings, classes: Array
) -> ProxyLogitRecord:
    """Return the record of a classifier."""
    final = fit.estimate.fit
    return ProxyLogitRecord(
        **_shared_fields(fit, sample, columns, settings, classes),
        classes_=classes,
        n_iter_=final.solution.n_iter,
        unbounded=unbounded_parameters(final.design, final.solution),
    )


def _shared_fields(
    fit: ProxyFit, sample: Sample, columns: Columns, settings: Settings, classes: Array | None
) -> dict[str, Any]:
    """Return the fields that both records have."""
    final = fit.estimate.fit
    naive = fit.naive.fit
    notes = list(fit.notes)
    # The checks of the rows' number are those of the part that has the fewest.
    design = replace(final.design, clustered=sample.labels is not None, leverage=sample.leverage)
    estimate = CovarianceEstimate(fit.estimate.covariance, fit.n_clusters)
    compute = (lambda: estimate) if fit.identified else None
    covariance = checked_covariance(design, settings.cov_type, compute, len(estimate.matrix), notes)
    naive_covariance = None
    if not isinstance(covariance, str):
        naive_covariance = fit.naive.covariance + (0 if naive.design.dof > 0 else np.nan)
    uncorrected = Naive(
        naive.design, naive.solution.params, naive_covariance, float(np.min(fit.naive.dof))
    )
    coefficients, naive_covariance = glm_coefficients(
        final.design,
        sample.family,
        final.solution,
        covariance,
        fit.estimate.dof,
        uncorrected,
        classes,
    )
    return {
        "columns": columns,
        "notes": notes,
        "coefficients": coefficients,
        "identified": fit.identified,
        "sampling": settings.sampling,
        "error_model": _describe(sample, fit),
        "statistics": common_statistics(naive.design, settings.cov_type, covariance),
        "method_": fit.method,
        "is_proxy_": sample.proxies,
        "latent_mean_": fit.latent_mean,
        "latent_covariance_": fit.latent_covariance,
        "observed_covariance": fit.latent_covariance,
        "centre": final.design.centre,
        "naive_covariance": naive_covariance,
    }


def _describe(sample: Sample, fit: ProxyFit) -> str:
    """Return what was corrected, and from what, for the summary."""
    if fit.method == "plain":
        return "No gold values or second readings: the uncorrected fit"
    noisy = [sample.names[j] for j in np.flatnonzero(sample.proxies)]
    if sample.y_true is not None:
        noisy.append("y")
    kind = "second readings" if sample.reference_name == "x_repeat" else "gold values"
    words = (
        f"Proxies: {', '.join(noisy)}; {fit.method}, from {kind} in {fit.n_references:.12g} rows"
    )
    if sample.probability is not None:
        words += ", checked with unequal probabilities"
    return words
