from .estimator import SimexClassifier, SimexRegressor

__all__ = ["SimexClassifier", "SimexRegressor"]
