from .estimator import PassingBablokRegressor

__all__ = ["PassingBablokRegressor"]
