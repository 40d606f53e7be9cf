"""Models in the rarer states that a migration must carry, with all that each of them gives.

Run it with the release that wrote a format, to add ``states.joblib`` to that format's folder.
"""

import pickle
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from cases import CASES, NAMES
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sklearn_eiv as eiv
from sklearn_eiv import inspection, metrics
from sklearn_eiv.noise import ClippedNormal

X, Y, BARS = CASES["york"].data(n=60)
X = pd.DataFrame(X, columns=NAMES)
TWO = pd.DataFrame({"a": Y, "b": X["dose"] - Y + np.sin(Y)})
DOSE, LAW = {"dose": 0.25}, [("dose", ClippedNormal(0.05))]


class Scaled:
    """A noise law whose mean is not 1."""

    def __repr__(self):
        return "Scaled()"

    def moment(self, order):
        return 1.5**order * ClippedNormal(0.05).moment(order)


def simex(base, kind=eiv.SimexRegressor, **options):
    return kind(base, x_error_variance=DOSE, n_repeats=2, random_state=0, **options)


def states():
    """Pairs of a name and an estimator."""
    additive, york = eiv.AdditiveEIVRegressor, eiv.YorkRegressor
    settings, response, _ = CASES["berkson"].data(n=60)
    settings, weight = pd.DataFrame(settings, columns=NAMES), 1 + np.arange(60) % 3
    skewed, line, _ = CASES["characteristic"].data()
    yield "unfitted", additive(reliability=0.8)
    yield "unfitted simex", simex(make_pipeline(PolynomialFeatures(), LinearRegression()))
    yield "no covariance", additive(x_error_variance=DOSE, cov_type=None).fit(X, Y)
    yield "no intercept", additive(x_error_variance=DOSE, fit_intercept=False).fit(X, Y)
    yield "collinear", additive(x_error_variance=DOSE).fit(X.assign(age=1 - X["sex"]), Y)
    yield "advice", additive(x_error_variance=DOSE, error_dof=9).fit(X, Y)
    yield "survey", additive(reliability=0.9, weight_type="sampling").fit(X, Y, weight)
    yield "observed", additive(x_error_variance=DOSE, predict_from="observed").fit(X, Y)
    yield "too few rows", additive(x_error_variance=DOSE).fit(X[:3], Y[:3])
    yield "streamed", additive().partial_fit(X, Y, **BARS)
    yield "one row so far", additive(x_error_variance=DOSE).partial_fit(X[:1], Y[:1])
    yield "no room yet", additive(x_error_variance={"dose": 9}).partial_fit(X, Y)
    yield "warning held", additive(x_error_variance={"dose": 1}).partial_fit(X, Y)
    yield "polynomial", eiv.MultiplicativeEIVRegressor(noise=LAW, degree=2).fit(X, Y)
    yield "scaled law", eiv.MultiplicativeEIVRegressor(noise=[(0, Scaled())]).fit(X, Y)
    yield "two targets", eiv.OrthogonalEIVRegressor(x_error_variance=DOSE).fit(X, TWO)
    yield "column target", eiv.OrthogonalEIVRegressor(x_error_variance=DOSE).fit(X, TWO[["a"]])
    yield "berkson line", eiv.BerksonPolynomialRegressor(degree=1).fit(settings, response)
    yield "berkson bare", eiv.BerksonPolynomialRegressor(cov_type=None).fit(settings, response)
    yield "slope bounds", eiv.CharacteristicFunctionSlope(feature="age").fit(X, Y)
    yield "slope bare", eiv.CharacteristicFunctionSlope(cov_type=None).fit(skewed, line)
    yield "york relative", york(absolute_errors=False, cov_type="robust").fit(X, Y, **BARS)
    yield "york constant", york(x_error_variance={"dose": 3}, y_error_variance=1).fit(X, Y)
    yield "york plain", york(fit_intercept=False).fit(X, Y)
    yield "scatter bare", eiv.IntrinsicScatterRegressor(cov_type=None).fit(X, Y, **BARS)
    yield "scatter exact", eiv.IntrinsicScatterRegressor().fit(X, X["dose"])
    yield "simex ridge", simex(Ridge(fit_intercept=False), extrapolant="rational").fit(X, Y)
    yield "simex terms", simex(make_pipeline(PolynomialFeatures(), LinearRegression())).fit(X, Y)
    yield "simex classes", simex(LogisticRegression(), eiv.SimexClassifier).fit(X, weight)
    neighbours = KNeighborsRegressor(algorithm="brute")
    yield "simex models", simex(neighbours, levels=[1, 2]).fit(X[:20], Y[:20])


def requests(model):
    """Everything that can be asked of a model, by name."""
    rows, y = X[:12], {"two targets": TWO, "column target": TWO[["a"]]}
    y = y.get(getattr(model, "state", None), Y)
    bars = BARS if isinstance(model, eiv.YorkRegressor | eiv.IntrinsicScatterRegressor) else {}
    yield "predict", lambda: model.predict(rows)
    yield "with errors", lambda: model.predict(rows, x_error_std=[0.5, 0, 0])
    yield "attributes", lambda: {k: v for k, v in vars(model).items() if k[0] != "_" == k[-1]}
    yield "covariance", lambda: model.covariance_
    yield "summary", lambda: vars(model.summary(0.9))
    yield "wald", lambda: vars(model.wald_test(np.eye(len(model.covariance_))[1]))
    for kind in "mean", "observation":
        yield kind, lambda kind=kind: model.predict_interval(rows, kind=kind)
        yield f"noisy {kind}", lambda k=kind: model.predict_interval(rows, kind=k, x_error_std=0.1)
    for scorer in metrics.error_model_scorer, metrics.corrected_r2_scorer:
        yield repr(scorer), lambda scorer=scorer: scorer(model, X, y)
    for display in inspection.CoefficientDisplay, inspection.SimexDisplay:
        yield display.__name__, lambda d=display: vars(d.from_estimator(model, plot=False))
    for display in inspection.FitDisplay, inspection.ResidualDisplay:
        options = {"plot": False, "max_points": 5, **bars}
        yield (
            display.__name__,
            lambda d=display, o=options: vars(d.from_estimator(model, X, y, **o)),
        )
    yield "latent", lambda: model.estimate_latent(X, y, **bars)[:5]
    yield "scatter", lambda: model.scatter_conf_int()
    yield "likelihood", lambda: model.log_likelihood(X, y)
    yield "region", lambda: vars(model.confidence_region())
    more = BARS if getattr(model, "state", None) == "streamed" else {}
    yield "more rows", lambda: model.partial_fit(X, y, **more).coef_


def plain(value):
    """Values that any version of NumPy can load. Estimators stand as their type."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in (value if len(value) < 100 else value[::20])]
    return type(value).__name__ if hasattr(value, "fit") else value


def outcomes(model):
    """The result of each request, or the kind of error it raises, and the kinds of warning."""
    found = {}
    for name, request in requests(model):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = plain(request())
            except (AttributeError, TypeError, ValueError):
                result = None
        ours = [w.category for w in caught if w.category.__module__ == eiv.exceptions.__name__]
        found[name] = [result, sorted({category.__name__ for category in ours})]
    return found


if __name__ == "__main__":
    from saved_states import states  # so that Scaled is saved under this module's name

    saved = {}
    with warnings.catch_warnings(action="ignore"):
        for name, model in states():
            model.state = name
            saved[name] = pickle.dumps(model), outcomes(model)
    joblib.dump(saved, sys.argv[1], compress=("xz", 9))
