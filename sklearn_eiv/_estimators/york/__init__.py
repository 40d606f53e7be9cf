from .estimator import YorkRegressor

__all__ = ["YorkRegressor"]
