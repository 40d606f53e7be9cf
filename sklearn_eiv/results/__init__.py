"""What inference returns."""

from ._comparison import Agreement, InversePrediction, MethodBias
from ._layout import p_clause as p_clause
from ._summary import Summary
from ._tests import ConfidenceRegion, TestResult
from ._tests import read_coefficients as read_coefficients
from ._tests import wald_result as wald_result

__all__ = [
    "Agreement",
    "ConfidenceRegion",
    "InversePrediction",
    "MethodBias",
    "Summary",
    "TestResult",
]
