from .estimator import IntrinsicScatterRegressor

__all__ = ["IntrinsicScatterRegressor"]
