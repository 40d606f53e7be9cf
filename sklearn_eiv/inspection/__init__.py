"""Pictures of what the errors do.

Each display's ``from_estimator`` computes its numbers and draws them. With ``plot=False`` it only
computes, and matplotlib is not needed.
"""

from ._agreement import AgreementDisplay
from ._coefficients import CoefficientDisplay, ConfidenceRegionDisplay
from ._methods import ContrastDisplay, SimexDisplay
from ._rows import FitDisplay, ResidualDisplay
from ._search import SearchDisplay
from ._sensitivity import SensitivityCurve, SensitivityDisplay, sensitivity_curve

__all__ = [
    "AgreementDisplay",
    "CoefficientDisplay",
    "ConfidenceRegionDisplay",
    "ContrastDisplay",
    "FitDisplay",
    "ResidualDisplay",
    "SearchDisplay",
    "SensitivityCurve",
    "SensitivityDisplay",
    "SimexDisplay",
    "sensitivity_curve",
]
