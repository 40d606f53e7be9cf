from .estimator import LogisticEIVClassifier, PoissonEIVRegressor

__all__ = ["LogisticEIVClassifier", "PoissonEIVRegressor"]
