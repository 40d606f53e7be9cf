from .estimator import MultiplicativeEIVRegressor

__all__ = ["MultiplicativeEIVRegressor"]
