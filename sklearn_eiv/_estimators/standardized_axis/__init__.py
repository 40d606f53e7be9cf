from .estimator import StandardizedMajorAxisRegressor

__all__ = ["StandardizedMajorAxisRegressor"]
