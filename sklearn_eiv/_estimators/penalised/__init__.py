from .estimator import ElasticNetEIVRegressor, ElasticNetEIVRegressorCV

__all__ = ["ElasticNetEIVRegressor", "ElasticNetEIVRegressorCV"]
