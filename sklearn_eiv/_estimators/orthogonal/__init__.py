from .estimator import OrthogonalEIVRegressor

__all__ = ["OrthogonalEIVRegressor"]
