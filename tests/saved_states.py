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
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sklearn_eiv as eiv
from sklearn_eiv import inspection, metrics
from sklearn_eiv._base.migration import FORMAT_VERSION
from sklearn_eiv.noise import ClippedNormal

X, Y, BARS = CASES["york"].data(n=60)
X = pd.DataFrame(X, columns=NAMES)
TWO = pd.DataFrame({"a": Y, "b": X["dose"] - Y + np.sin(Y)})
DOSE, LAW = {"dose": 0.25}, [("dose", ClippedNormal(0.05))]
WEIGHT, CLUSTERS = 1 + np.arange(60) % 3, np.arange(60) // 4
CLASSES, COUNTS = Y + 4 * np.sin(9 * Y) > 3, np.round(np.abs(Y))
GOLD = (X[["dose"]] + 0.5 * np.sin(99 * X[["dose"]]))[::2].reindex(X.index)


class Scaled:
    """A noise law whose mean is not 1."""

    def __repr__(self):
        return "Scaled()"

    def moment(self, order):
        return 1.5**order * ClippedNormal(0.05).moment(order)


def simex(base, kind=eiv.SimexRegressor, **options):
    return kind(base, x_error_variance=DOSE, n_repeats=2, random_state=0, **options)


def decay(x, level, rate, floor):
    return level * np.exp(-rate * x) + floor


def circle(x, across, up, radius):
    return (x[0] - across) ** 2 + (x[1] - up) ** 2 - radius**2


def states():
    """Pairs of a name and an estimator, for all that the installed format can hold."""
    yield from first_estimators()
    if FORMAT_VERSION >= 2:
        yield from later_options()
        yield from models_of_any_kind()
        yield from lines_and_curves()
    if FORMAT_VERSION >= 3:
        yield from checked_rows()


def first_estimators():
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


def later_options():
    """The first estimators, with options that came in format 2."""
    additive, multiplicative = eiv.AdditiveEIVRegressor, eiv.MultiplicativeEIVRegressor
    bars = {"x_error_std": BARS["x_error_std"]}
    yield "additive square", additive(x_error_variance=DOSE, degree=2).fit(X, Y)
    yield (
        "additive square per row",
        additive(degree=2).fit(X[["dose"]], Y, x_error_std=bars["x_error_std"][:, :1]),
    )
    yield "additive square streamed", additive(x_error_variance=DOSE, degree=2).partial_fit(X, Y)
    yield "counts", additive(x_error_variance=DOSE, dof_correction=True).fit(X, Y, WEIGHT)
    yield "fuller", additive(reliability=0.9, small_sample_correction=True).fit(X, Y)
    yield "cross", additive(x_error_variance=DOSE, xy_error_covariance=0.1).fit(X, Y)
    yield "clusters", additive(x_error_variance=DOSE).fit(X, Y, clusters=CLUSTERS)
    yield (
        "weighting",
        multiplicative(noise=[("age", ClippedNormal(0.05, 0, 0.5))], weighting="auto").fit(X, Y),
    )
    yield "two kinds", multiplicative(noise=LAW, x_error_variance={"age": 4}).fit(X, Y, WEIGHT)
    yield "multiplicative streamed", multiplicative(noise=LAW).partial_fit(X, Y)
    orthogonal = eiv.OrthogonalEIVRegressor(x_error_variance=DOSE)
    yield "orthogonal clusters", clone(orthogonal).fit(X, Y, clusters=CLUSTERS)
    yield "orthogonal streamed", clone(orthogonal).partial_fit(X, Y)
    yield "york clusters", eiv.YorkRegressor().fit(X, Y, **BARS, clusters=CLUSTERS)
    yield (
        "scatter robust",
        eiv.IntrinsicScatterRegressor(cov_type="robust").fit(X, Y, WEIGHT, **BARS),
    )
    settings, response, _ = CASES["berkson"].data(n=60)
    for method in "moments", "irls", "profile":
        model = eiv.BerksonPolynomialRegressor(method=method)
        yield (
            f"berkson {method}",
            model.fit(pd.DataFrame(settings, columns=NAMES), response, WEIGHT),
        )


def models_of_any_kind():
    """The wrappers, Denoiser, and the logistic, Poisson, penalised and proxy fits."""
    bars, stated = {"x_error_std": BARS["x_error_std"]}, {"x_error_variance": DOSE}
    seeded, gaps = {"random_state": 0}, X.mask(np.arange(180).reshape(60, 3) % 17 == 0)
    neighbours, logistic = KNeighborsRegressor(algorithm="brute"), LogisticRegression(max_iter=999)
    square = make_pipeline(PolynomialFeatures(), Ridge())
    yield "wrapper plain", eiv.EIVRegressor(Ridge()).fit(X, Y)
    yield "wrapper square", eiv.EIVRegressor(square, **stated, **seeded).fit(X, Y, WEIGHT)
    yield (
        "wrapper per row",
        eiv.EIVRegressor(Ridge(), predict_from="observed", **seeded).fit(X, Y, **bars),
    )
    yield (
        "wrapper factor",
        eiv.EIVRegressor(
            square, noise_variance={"age": 0.01}, predict_from="observed", **seeded
        ).fit(X, Y),
    )
    yield "wrapper clones", eiv.EIVRegressor(neighbours, **stated, n_draws=2, **seeded).fit(X, Y)
    yield "wrapper targets", eiv.EIVRegressor(Ridge(), **stated, **seeded).fit(X, TWO)
    yield "wrapper classes", eiv.EIVClassifier(logistic, **stated, **seeded).fit(X, WEIGHT)
    yield "denoiser gaps", eiv.Denoiser(**stated, **seeded).fit(gaps, None, WEIGHT)
    yield "denoiser labels", eiv.Denoiser(**seeded).fit(X.astype({"sex": "category"}), **bars)
    yield (
        "simex factor",
        eiv.SimexRegressor(Ridge(), noise_variance={"age": 0.01}, n_repeats=2, **seeded).fit(X, Y),
    )

    yield "logistic classes", eiv.LogisticEIVClassifier(**stated).fit(X, WEIGHT)
    yield (
        "logistic clusters",
        eiv.LogisticEIVClassifier().fit(X, CLASSES, **bars, clusters=CLUSTERS),
    )
    yield "logistic separated", eiv.LogisticEIVClassifier().fit(X, X["sex"])
    yield "logistic bare", eiv.LogisticEIVClassifier(**stated, cov_type=None).fit(X, CLASSES)
    yield "poisson exposure", eiv.PoissonEIVRegressor(**stated).fit(X, COUNTS, exposure=WEIGHT)
    poisson = eiv.PoissonEIVRegressor(
        reliability=0.95, method="calibration", weight_type="sampling"
    )
    yield "poisson survey", poisson.fit(X, COUNTS, WEIGHT)

    net = eiv.ElasticNetEIVRegressor(0.05, **stated)
    yield "net gaps", clone(net).set_params(predict_from="observed").fit(gaps, Y, WEIGHT)
    yield "net wide", clone(net).fit(X[:3], Y[:3])
    yield "net relaxed", clone(net).set_params(relaxed=True, noise_variance={"age": 0.01}).fit(X, Y)
    yield "net per row", eiv.ElasticNetEIVRegressor(0.05, l1_ratio=0).fit(X, Y, **bars)
    yield (
        "net ratios",
        eiv.ElasticNetEIVRegressorCV(l1_ratio=[0.5, 1], alphas=3, cv=2, **stated).fit(X, Y),
    )

    proxy = eiv.ProxyEIVRegressor
    yield "proxy plain", proxy().fit(X, Y)
    yield (
        "proxy survey",
        proxy(weight_type="sampling").fit(X, Y, WEIGHT, x_true=GOLD, clusters=CLUSTERS),
    )
    yield "proxy delta", proxy(method="calibration", cov_type="delta").fit(X, Y, x_true=GOLD)
    yield "proxy observed", proxy(predict_from="observed").fit(X, Y, x_repeat=GOLD)
    yield "proxy classes", eiv.ProxyEIVClassifier().fit(X, WEIGHT, x_true=GOLD)


def lines_and_curves():
    """The lines for two methods of measurement, and curves."""
    x, y, _ = CASES["weighted deming"].data(n=60)
    x = pd.DataFrame(x, columns=["dose"])
    yield "passing bablok ties", eiv.PassingBablokRegressor().fit(x.round(), y.round(), WEIGHT)
    yield "passing bablok bare", eiv.PassingBablokRegressor(cov_type=None).fit(x, y)
    yield "deming origin", eiv.WeightedDemingRegressor(fit_intercept=False).fit(x, y, WEIGHT)
    yield "axis origin", eiv.StandardizedMajorAxisRegressor(fit_intercept=False).fit(x, y, WEIGHT)
    yield "york shares", eiv.YorkRegressor(x_relative_error=0.08, y_error_variance=0.1).fit(x, y)

    falling = decay(x["dose"], 5, 0.4, 1) + 0.1 * np.sin(99 * y)
    curve = eiv.CurveRegressor(decay, (4, 0.5, 1), x_error_variance=0.01, y_error_variance=0.01)
    yield "curve unfitted", clone(curve)
    yield "curve fixed", clone(curve).set_params(fixed={"floor": 1}).fit(x, falling, WEIGHT)
    yield "curve bounded", clone(curve).set_params(bounds={"rate": (0.45, None)}).fit(x, falling)
    yield (
        "curve corrected",
        clone(curve).set_params(bias_correction=True, cov_type="robust").fit(x, falling),
    )
    yield "curve plain", eiv.CurveRegressor(decay, (4, 0.5, 1)).fit(x, falling)
    ring = pd.DataFrame({"dose": np.cos(Y) + 0.02 * np.sin(99 * y), "age": np.sin(Y)})
    yield "circle", eiv.ImplicitCurve(circle, (0.1, 0.1, 1), x_error_variance=4e-4).fit(ring)


def checked_rows():
    """Fits with the arguments that came in format 3."""
    labels = GOLD.assign(sex=X["sex"].where(X.index % 7 > 0, 1)[::2])
    square = make_pipeline(PolynomialFeatures(), Ridge())
    wrapper = eiv.EIVRegressor(square, predict_from="observed", random_state=0)
    yield "gold labels", clone(wrapper).fit(X, Y, WEIGHT, x_true=labels)
    yield "gold units", clone(wrapper).fit(X.assign(dose=50 + X["dose"]), Y, x_true=GOLD)
    yield (
        "gold and stated",
        clone(wrapper).set_params(x_error_variance={"age": 4}).fit(X, Y, x_true=GOLD),
    )
    yield "denoiser gold labels", eiv.Denoiser(random_state=0).fit(X, x_true=labels)
    y_true, chance = np.where(X.index % 2, np.nan, Y + np.sin(Y)), 0.3 + 0.1 * WEIGHT
    yield "gold y", eiv.ProxyEIVRegressor().fit(X, Y, y_true=y_true, gold_probability=chance)
    measured = eiv.noise.from_validation(X, GOLD)
    yield "measured", eiv.AdditiveEIVRegressor(x_error_variance=measured).fit(X, Y)


def requests(model):
    """Everything that can be asked of a model, by name."""
    table = X[list(getattr(model, "feature_names_in_", NAMES))]
    rows, y = table[:12], {"two targets": TWO, "column target": TWO[["a"]], "wrapper targets": TWO}
    std = [0.5, 0, 0][: table.shape[1]]
    y = y.get(getattr(model, "state", None), Y)
    if getattr(model, "asks_near_curve", False):
        y = decay(X["dose"].to_numpy(), *model.coef_) + 0.1 * np.sin(99 * Y)
    bars = BARS if isinstance(model, eiv.YorkRegressor | eiv.IntrinsicScatterRegressor) else {}
    yield "predict", lambda: model.predict(rows)
    yield "with errors", lambda: model.predict(rows, x_error_std=std)
    yield "exposure", lambda: model.predict(rows, exposure=WEIGHT[:12])
    yield "probabilities", lambda: model.predict_proba(rows)
    yield "noisy probabilities", lambda: model.predict_proba(rows, x_error_std=std)
    yield "transform", lambda: model.transform(rows)
    yield "sample", lambda: model.sample(rows[:3], 2, random_state=0)
    yield "limits", lambda: model.conf_int(0.9)
    yield "bare summary", lambda: vars(model.summary())
    yield "residuals", lambda: model.standardized_residuals(rows, y[:12])
    yield "implicit latent", lambda: model.estimate_latent(rows)
    yield "slope set", lambda: model.slope_confidence_set()
    yield "attributes", lambda: {k: v for k, v in vars(model).items() if k[0] != "_" == k[-1]}
    yield "covariance", lambda: model.covariance_
    yield "summary", lambda: vars(model.summary(0.9))
    yield "wald", lambda: vars(model.wald_test(np.eye(len(model.covariance_))[1]))
    for kind in "mean", "observation":
        yield kind, lambda kind=kind: model.predict_interval(rows, kind=kind)
        yield f"noisy {kind}", lambda k=kind: model.predict_interval(rows, kind=k, x_error_std=0.1)
    for scorer in metrics.error_model_scorer, metrics.corrected_r2_scorer:
        yield repr(scorer), lambda scorer=scorer: scorer(model, table, y)
    for display in inspection.CoefficientDisplay, inspection.SimexDisplay:
        yield display.__name__, lambda d=display: vars(d.from_estimator(model, plot=False))
    for display in inspection.FitDisplay, inspection.ResidualDisplay:
        options = {"plot": False, "max_points": 5, **bars}
        yield (
            display.__name__,
            lambda d=display, o=options: vars(d.from_estimator(model, table, y, **o)),
        )
    yield "latent", lambda: model.estimate_latent(table, y, **bars)[:5]
    yield "scatter", lambda: model.scatter_conf_int()
    yield "likelihood", lambda: model.log_likelihood(table, y)
    yield "region", lambda: vars(model.confidence_region())
    more = BARS if getattr(model, "state", None) == "streamed" else {}
    yield "more rows", lambda: model.partial_fit(table, y, **more).coef_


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
            except (AttributeError, IndexError, TypeError, ValueError):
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
            # The nearest point to a row far from a curve is found to about 7 digits, and the
            # last of those varies with NumPy's version. Format 2 asks about such rows.
            if isinstance(model, eiv.CurveRegressor) and hasattr(model, "coef_"):
                model.asks_near_curve = True
            saved[name] = pickle.dumps(model), outcomes(model)
    joblib.dump(saved, sys.argv[1], compress=("xz", 9))
