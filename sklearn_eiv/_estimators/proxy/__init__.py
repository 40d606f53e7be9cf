from .estimator import ProxyEIVClassifier, ProxyEIVRegressor

__all__ = ["ProxyEIVClassifier", "ProxyEIVRegressor"]
