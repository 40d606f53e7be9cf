from .estimator import WeightedDemingRegressor

__all__ = ["WeightedDemingRegressor"]
