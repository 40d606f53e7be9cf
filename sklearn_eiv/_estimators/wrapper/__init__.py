from .estimator import EIVClassifier, EIVRegressor

__all__ = ["EIVClassifier", "EIVRegressor"]
