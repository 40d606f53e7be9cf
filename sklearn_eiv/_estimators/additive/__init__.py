from .estimator import AdditiveEIVRegressor

__all__ = ["AdditiveEIVRegressor"]
