"""Intervals by resampling, the comparison of two methods, and inverse prediction."""

from ._bootstrap import BootstrapResult, bootstrap
from ._comparison import limits_of_agreement, method_bias
from ._inverse import inverse_predict

__all__ = [
    "BootstrapResult",
    "bootstrap",
    "inverse_predict",
    "limits_of_agreement",
    "method_bias",
]
