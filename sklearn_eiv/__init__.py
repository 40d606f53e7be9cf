"""Regression for predictors that are measured with error, as scikit-learn estimators."""

from . import datasets, exceptions, inference, inspection, metrics, noise, odr, results, simulation
from ._estimators.additive import AdditiveEIVRegressor
from ._estimators.berkson import BerksonPolynomialRegressor
from ._estimators.characteristic import CharacteristicFunctionSlope
from ._estimators.curve import CurveRegressor, ImplicitCurve
from ._estimators.denoiser import Denoiser
from ._estimators.glm import LogisticEIVClassifier, PoissonEIVRegressor
from ._estimators.multiplicative import MultiplicativeEIVRegressor
from ._estimators.orthogonal import OrthogonalEIVRegressor
from ._estimators.passing_bablok import PassingBablokRegressor
from ._estimators.penalised import ElasticNetEIVRegressor, ElasticNetEIVRegressorCV
from ._estimators.proxy import ProxyEIVClassifier, ProxyEIVRegressor
from ._estimators.scatter import IntrinsicScatterRegressor
from ._estimators.simex import SimexClassifier, SimexRegressor
from ._estimators.standardized_axis import StandardizedMajorAxisRegressor
from ._estimators.weighted_deming import WeightedDemingRegressor
from ._estimators.wrapper import EIVClassifier, EIVRegressor
from ._estimators.york import YorkRegressor

__version__ = "0.3.0"

__all__ = [
    "AdditiveEIVRegressor",
    "BerksonPolynomialRegressor",
    "CharacteristicFunctionSlope",
    "CurveRegressor",
    "Denoiser",
    "EIVClassifier",
    "EIVRegressor",
    "ElasticNetEIVRegressor",
    "ElasticNetEIVRegressorCV",
    "ImplicitCurve",
    "IntrinsicScatterRegressor",
    "LogisticEIVClassifier",
    "MultiplicativeEIVRegressor",
    "OrthogonalEIVRegressor",
    "PassingBablokRegressor",
    "PoissonEIVRegressor",
    "ProxyEIVClassifier",
    "ProxyEIVRegressor",
    "SimexClassifier",
    "SimexRegressor",
    "StandardizedMajorAxisRegressor",
    "WeightedDemingRegressor",
    "YorkRegressor",
    "datasets",
    "exceptions",
    "inference",
    "inspection",
    "metrics",
    "noise",
    "odr",
    "results",
    "simulation",
]
