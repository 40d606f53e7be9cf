"""One configured example of each estimator, for the tests that apply to all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

import sklearn_eiv as eiv
from sklearn_eiv.noise import ClippedNormal

NAMES = ["dose", "age", "sex"]


@dataclass(frozen=True)
class Case:
    """``build(sx, sy)`` gives the estimator for a first column and a y in those units."""

    build: Callable
    per_row: tuple[str, ...] = ()
    curved: bool = False
    x_origin: bool = True  # whether the noisy column's origin is free
    exact_weights: bool = True  # whether weights give the very standard errors that repeats do
    simex: bool = False
    classifier: bool = False
    bare: bool = False  # whether it lacks standard errors
    transformer: bool = False
    gold: str | None = None  # the argument of fit that gets true values of every third row
    penalised: bool = False  # so that units matter, and there may be any number of columns
    own_form: bool = False  # whether its parameters are not an intercept and a slope a column
    counts: bool = False  # whether y is a count
    single: bool = False  # whether it takes one predictor

    @property
    def line(self):
        """Whether it is a regressor whose mean is linear in its terms."""
        return not (self.simex or self.classifier or self.counts)

    def data(self, seed=0, n=400):
        """X, y and per-row errors. The values are exact in float32, and only column 0 is noisy."""
        rng = np.random.default_rng(seed)
        true = 1 + rng.exponential(2, n)
        bars = rng.integers(8, 24, size=(2, n)) / 32
        X = np.column_stack(
            [true + rng.normal(0, 0.5, n), rng.integers(20, 70, n), rng.random(n) < 0.5]
        )
        if self.curved:
            X[:, 0] = rng.uniform(-3, 3, n)
            true = (X[:, 0] + rng.normal(0, 0.3, n)) ** 2
        y = 1 + 2 * true - 0.1 * X[:, 1] + X[:, 2] + rng.normal(size=n)
        X, y = np.round(X * 1024) / 1024, np.round(y * 1024) / 1024
        errors = {"x_error_std": bars[0][:, None] * [1, 0, 0], "y_error_std": bars[1]}
        if self.single:
            x, y = np.round(rng.normal([true, 0.2 + 1.1 * true], 0.08 * true) * 1024) / 1024
            return x[:, None], y, {}
        if self.classifier:
            y = (y + rng.logistic(0, 3, n) > 3).astype(float)
        if self.counts:
            y = rng.poisson(np.exp(np.log1p(true) / 2 - 0.01 * X[:, 1] + 0.3 * X[:, 2])).astype(
                float
            )
        if self.gold:
            known = np.full(X.shape, np.nan)
            known[::3, 0] = np.round(true[::3] * 1024) / 1024
            return X, y, {self.gold: known}
        return X, y, {name: errors[name] for name in self.per_row}

    def fit(self, X, y, sample_weight=None, **errors):
        return clone(self.build(1, 1)).fit(X, y, sample_weight, **errors)


def simex(kind, base, sx):
    return kind(base, x_error_variance={0: 0.25 * sx**2}, n_repeats=4, random_state=0)


def wrapper(kind, base, sx):
    return kind(base, x_error_variance={0: 0.25 * sx**2}, random_state=0)


def plane(x, level, *slopes):
    return level + np.dot(slopes, x)


def implicit_plane(x, *slopes):
    return plane(x, 1, *slopes)


def net(kind, sx, **options):
    return kind(x_error_variance={0: 0.25 * sx**2}, tol=1e-13, max_iter=10_000, **options)


BOTH = "x_error_std", "y_error_std"
LOGISTIC = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
CASES = {
    "multiplicative": Case(
        lambda sx, sy: eiv.MultiplicativeEIVRegressor(noise_variance={0: 0.01}), x_origin=False
    ),
    "multiplicative law": Case(
        lambda sx, sy: eiv.MultiplicativeEIVRegressor(
            noise=[(0, ClippedNormal(0.1))], cov_type="model"
        ),
        x_origin=False,
    ),
    "additive": Case(lambda sx, sy: eiv.AdditiveEIVRegressor(x_error_variance={0: 0.25 * sx**2})),
    "reliability": Case(
        lambda sx, sy: eiv.AdditiveEIVRegressor(reliability={0: 0.95}, cov_type="model")
    ),
    "additive per row": Case(lambda sx, sy: eiv.AdditiveEIVRegressor(), per_row=BOTH),
    "orthogonal": Case(
        lambda sx, sy: eiv.OrthogonalEIVRegressor(
            x_error_variance={0: sx**2}, y_error_variance=4 * sy**2
        )
    ),
    "orthogonal jackknife": Case(
        lambda sx, sy: eiv.OrthogonalEIVRegressor(
            x_error_variance={0: sx**2}, y_error_variance=4 * sy**2, cov_type="jackknife"
        )
    ),
    "berkson": Case(lambda sx, sy: eiv.BerksonPolynomialRegressor(tol=1e-11), curved=True),
    "berkson ml": Case(
        lambda sx, sy: eiv.BerksonPolynomialRegressor(method="ml", tol=1e-12), curved=True
    ),
    "characteristic": Case(lambda sx, sy: eiv.CharacteristicFunctionSlope(), exact_weights=False),
    "york": Case(lambda sx, sy: eiv.YorkRegressor(), per_row=BOTH),
    "scatter": Case(lambda sx, sy: eiv.IntrinsicScatterRegressor(), per_row=BOTH),
    "simex": Case(
        lambda sx, sy: simex(eiv.SimexRegressor, LinearRegression(), sx),
        simex=True,
    ),
    "simex classifier": Case(
        lambda sx, sy: simex(eiv.SimexClassifier, LOGISTIC, sx),
        simex=True,
        classifier=True,
    ),
    "wrapper": Case(lambda sx, sy: wrapper(eiv.EIVRegressor, LinearRegression(), sx), bare=True),
    "wrapper classifier": Case(
        lambda sx, sy: wrapper(eiv.EIVClassifier, clone(LOGISTIC).set_params(tol=1e-9), sx),
        classifier=True,
        bare=True,
    ),
    "wrapper gold": Case(
        lambda sx, sy: eiv.EIVRegressor(LinearRegression(), random_state=0),
        bare=True,
        gold="x_true",
    ),
    "wrapper repeats": Case(
        lambda sx, sy: eiv.EIVRegressor(LinearRegression(), random_state=0),
        bare=True,
        gold="x_repeat",
    ),
    "wrapper classifier gold": Case(
        lambda sx, sy: eiv.EIVClassifier(clone(LOGISTIC).set_params(tol=1e-9), random_state=0),
        classifier=True,
        bare=True,
        gold="x_true",
    ),
    "denoiser gold": Case(
        lambda sx, sy: eiv.Denoiser(random_state=0), bare=True, transformer=True, gold="x_true"
    ),
    "proxy": Case(lambda sx, sy: eiv.ProxyEIVRegressor(), gold="x_true"),
    "proxy repeats": Case(lambda sx, sy: eiv.ProxyEIVRegressor(), gold="x_repeat"),
    "proxy classifier": Case(
        lambda sx, sy: eiv.ProxyEIVClassifier(), gold="x_true", classifier=True
    ),
    "elastic net": Case(
        lambda sx, sy: net(eiv.ElasticNetEIVRegressor, sx, alpha=0.01), bare=True, penalised=True
    ),
    "elastic net cv": Case(
        lambda sx, sy: net(eiv.ElasticNetEIVRegressorCV, sx, alphas=(0.02, 0.01)),
        bare=True,
        penalised=True,
    ),
    "logistic": Case(
        lambda sx, sy: eiv.LogisticEIVClassifier(x_error_variance={0: 0.25 * sx**2}),
        classifier=True,
    ),
    "logistic calibration": Case(
        lambda sx, sy: eiv.LogisticEIVClassifier(reliability={0: 0.95}, method="calibration"),
        classifier=True,
    ),
    "poisson": Case(
        lambda sx, sy: eiv.PoissonEIVRegressor(x_error_variance={0: 0.25 * sx**2}), counts=True
    ),
    "curve": Case(
        lambda sx, sy: eiv.CurveRegressor(
            plane, (0, 1, 0, 0), x_error_variance={0: 0.25}, y_error_variance=1
        ),
        own_form=True,
    ),
    "implicit curve": Case(
        lambda sx, sy: eiv.ImplicitCurve(implicit_plane, (-0.01, -0.01, -0.01)), own_form=True
    ),
    "passing bablok": Case(lambda sx, sy: eiv.PassingBablokRegressor(), single=True),
    "passing bablok bootstrap": Case(
        lambda sx, sy: eiv.PassingBablokRegressor(
            cov_type="bootstrap", n_resamples=40, random_state=0
        ),
        single=True,
    ),
    "weighted deming": Case(lambda sx, sy: eiv.WeightedDemingRegressor(), single=True),
    "standardized axis": Case(lambda sx, sy: eiv.StandardizedMajorAxisRegressor(), single=True),
    "york relative": Case(
        lambda sx, sy: eiv.YorkRegressor(x_relative_error=0.08, y_relative_error=0.07), single=True
    ),
    "denoiser": Case(
        lambda sx, sy: eiv.Denoiser(x_error_variance={0: 0.25 * sx**2}, random_state=0),
        bare=True,
        transformer=True,
    ),
}


def frame(X):
    return pd.DataFrame(X, columns=NAMES[: X.shape[1]])


def select(condition=lambda case: True, bare=False):
    """Arguments for pytest's parametrize: cases with standard errors, or all with coefficients."""
    chosen = {
        name: case
        for name, case in CASES.items()
        if condition(case)
        and not (case.transformer or case.own_form or case.single)
        and (bare or not case.bare)
    }
    return {"argnames": "case", "argvalues": list(chosen.values()), "ids": list(chosen)}


def answers(model):
    """The parameters, and their standard errors if there are any, flat."""
    if not hasattr(model, "coef_stderr_"):
        return np.append(model.intercept_, model.coef_)[None]
    return np.array(
        [
            np.append(model.intercept_, model.coef_),
            np.append(model.intercept_stderr_, model.coef_stderr_),
        ]
    )
