"""What a characteristic-function fit keeps, in the user's units."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.coefficients import critical_value
from ..._base.coefficients_from_design import CovarianceSource
from ..._blocks.design import Design
from ..._families.linear.fit import LinearFit, Settings, linear_record
from ..._families.linear.record import LinearRecord
from ..._input.fit_data import Data
from ..._utils.linalg import Array
from .covariance import Fallback, jackknife_covariance, make_fallback
from .search import SlopeFit
from .table import N_GROUPS
from .units import Standardised


@dataclass(frozen=True, kw_only=True, eq=False)
class SlopeRecord(LinearRecord):
    slope_bounds_: tuple[float, float]
    x_error_variance_: float
    reliability_: float
    residual_variance_: float
    identification_pvalue_: float
    lack_of_fit_pvalue_: float
    contrast_slopes_: Array
    contrast_: Array
    weighting_: str
    region_: float
    variance_bound_: float
    fallback: Fallback | None = None

    def intervals(self, confidence_level: float) -> Array:
        if self.fallback is None:
            return super().intervals(confidence_level)
        table = self.coefficients
        critical = critical_value(table.naive_dof, confidence_level)
        limits = table.params.T + self.fallback.offsets(self.covariance().jacobian, critical)
        return np.where(table.identified[:, None], limits, np.nan)[None]


def slope_record(
    data: Data, design: Design, settings: Settings, units: Standardised | None, fit: SlopeFit
) -> SlopeRecord:
    """Return the record. ``units`` is None if the design allowed no search."""
    feature = int(design.noisy.argmax())
    slopes = design.least_squares.copy()
    unit = 1.0
    variance = 0.0
    residual_variance = float(design.residual_moment[0, 0])
    covariance: CovarianceSource = None
    fallback = None
    if units is not None:
        unit = units.slope_unit
        slopes[-1] = fit.slope * units.y_scale
        # In standard units, least squares gives r, which is the slope times the reliability.
        error_share = np.clip(1 - units.correlation / fit.slope, 0, 1) if fit.slope else 0.0
        variance = float(error_share * (units.y_scale / unit) ** 2)
        if design.residual_root.any():
            residual_variance = max(1 - fit.slope * units.correlation, 0.0) * units.y_scale**2
        if fit.refits is not None and design.dof > 0:
            covariance = partial(jackknife_covariance, data.rows, units, fit)
        elif settings.cov_type and design.dof > 0:
            fallback = make_fallback(data.rows, units, fit)

    error = np.zeros((len(design.noisy) + 1,) * 2)
    error[feature, feature] = variance
    observed = float(design.moments.covariance[feature, feature])
    reliability = 1 - variance / observed if variance else 1.0
    low, high = sorted(float(bound * unit) for bound in fit.bounds)
    ascending = 1 if unit > 0 else -1
    answer = LinearFit(
        slopes=slopes,
        covariance=covariance,
        notes=fit.notes,
        error_model=f"Unknown additive error in {design.names[feature]}, independent of its true "
        "value",
        error_mean=error,
        scatter_variance=residual_variance,
        dof=min(N_GROUPS - 1, design.dof),
        statistics={
            "Slope bounds": f"{low:.6g} to {high:.6g}",
            "Implied reliability": "unknown" if fit.refits is None else reliability,
            "p that true x is normal": fit.identification_pvalue,
            "p for lack of fit": fit.lack_of_fit_pvalue,
        },
    )
    return SlopeRecord(
        **vars(replace(linear_record(data, design, settings, answer, data.rows), feature=feature)),
        slope_bounds_=(low, high),
        x_error_variance_=variance,
        reliability_=reliability,
        residual_variance_=residual_variance,
        identification_pvalue_=fit.identification_pvalue,
        lack_of_fit_pvalue_=fit.lack_of_fit_pvalue,
        contrast_slopes_=(fit.curve[0] * unit)[::ascending],
        contrast_=fit.curve[1][::ascending],
        weighting_=fit.weighting,
        region_=fit.region,
        variance_bound_=fit.variance_bound * unit**2,
        fallback=fallback,
    )
