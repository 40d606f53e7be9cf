from .estimator import BerksonPolynomialRegressor

__all__ = ["BerksonPolynomialRegressor"]
