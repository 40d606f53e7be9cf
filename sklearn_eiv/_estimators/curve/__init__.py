from .estimator import CurveRegressor, ImplicitCurve

__all__ = ["CurveRegressor", "ImplicitCurve"]
