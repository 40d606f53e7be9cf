"""The interface of ``scipy.odr``, on this package's own solver.

``from sklearn_eiv import odr`` is the only change that a script needs. New code is better served by
`~sklearn_eiv.CurveRegressor` and `~sklearn_eiv.ImplicitCurve`.
"""

from ._data import Data, OdrError, OdrStop, OdrWarning, RealData
from ._models import Model, exponential, multilinear, polynomial, quadratic, unilinear
from ._output import Output
from ._run import ODR, odr

# Their older names, which SciPy still has.
odr_error = OdrError
odr_stop = OdrStop

__all__ = [
    "ODR",
    "Data",
    "Model",
    "OdrError",
    "OdrStop",
    "OdrWarning",
    "Output",
    "RealData",
    "exponential",
    "multilinear",
    "odr",
    "polynomial",
    "quadratic",
    "unilinear",
]
