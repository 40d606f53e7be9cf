"""``noise.from_validation``: its warnings, and its result as an estimator's parameter."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import load_table
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from support import SIGMAS, assert_calibrated

import sklearn_eiv as eiv
from sklearn_eiv.datasets import load_self_reports
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from sklearn_eiv.noise import from_replicates, from_validation

by_chance = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")


def warns(observed, true):
    with warnings.catch_warnings(record=True, action="always") as caught:
        from_validation(observed, true)
    return bool(caught)


CLASSICAL = {
    "normal": lambda x, rng: rng.normal(x, 0.7),
    "heavy tails": lambda x, rng: x + 0.4 * rng.standard_t(4, len(x)),
    "skewed": lambda x, rng: x + rng.exponential(0.7, len(x)) - 0.7,
    "rounded": lambda x, rng: x + 0.1 * rng.integers(-3, 4, len(x)),
    "multiplicative": lambda x, rng: x * rng.gamma(25, 0.04, len(x)),
}


@pytest.mark.parametrize("n_rows", [40, 300])
@pytest.mark.parametrize("name", CLASSICAL)
def test_classical_errors_seldom_warn(name, n_rows):
    rng, runs = np.random.default_rng(0), 300
    true = rng.gamma(4, 0.7, (runs, n_rows)).round(1)
    share = np.mean([warns(CLASSICAL[name](x, rng), x) for x in true])
    assert share <= 0.1


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        (lambda x, e: 0.7 * x + 0.5 * e, "falls with the true value"),
        (lambda x, e: 0.3 + x + 0.5 * e, "mean of zero"),
        (lambda x, e: x + 0.4 * np.exp(0.5 * x) * e, "changes in size"),
    ],
)
def test_an_error_that_is_not_classical_says_how_and_what_to_write(reading, message):
    x, e = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.warns(ErrorModelWarning, match=f"{message}.*x_true=checked"):
        from_validation(reading(x, e), x)


@pytest.mark.parametrize(
    ("table", "column"), [("air", "co"), ("seoul", "tmax"), ("nhanes_body", "bmi")]
)
def test_real_errors_warn(table, column):
    table = load_table(table)
    samples = [table.sample(300, random_state=seed) for seed in range(20)]
    assert np.mean([warns(rows[column], rows[f"{column}_gold"]) for rows in samples]) >= 0.9


def test_few_rows_are_too_few_to_tell():
    x, e = np.random.default_rng(0).normal(size=(2, 15))
    with pytest.warns(IdentificationWarning, match="15 true values, which is too few to tell"):
        from_validation(x + 0.5 * e, x)


def test_a_wild_pair_is_named():
    x, e = np.random.default_rng(0).normal(size=(2, 200))
    readings = x + 0.5 * e
    readings[17] = 99
    with pytest.warns(InputWarning, match=r"wild pair in row 17 \(.*reading of 99\)"):
        from_validation(readings, x)


@by_chance
@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.InputWarning")
def test_intervals_cover_with_the_heavy_tails_of_self_reports():
    """The real errors of weight are shuffled, which makes the additive model exact."""
    reports, rng, limits = load_self_reports(), np.random.default_rng(0), []
    error = reports.data[:, 1] - reports.x_true[:, 1]
    error = 2 * (error - error.mean())
    for _ in range(200):
        true = rng.choice(reports.x_true[:, 1:2], 2000)
        X, y = true + rng.choice(error, true.shape), rng.normal(true[:, 0], 15)
        measured = from_validation(X[:300], true[:300])
        limits.append(eiv.AdditiveEIVRegressor(x_error_variance=measured).fit(X, y).conf_int()[1])
    assert_calibrated(limits, 1)


def test_noise_variance_is_not_swayed_by_small_true_values():
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 10, 2000)
    readings = true * rng.gamma(25, 0.04, 2000) + rng.normal(0, 0.02, 2000)
    with warnings.catch_warnings(action="ignore"):
        found = from_validation(readings, true).noise_variance
    assert_allclose(found, 0.04, rtol=SIGMAS * np.sqrt(2 * 1.8 / 2000))


def measured_table():
    rng = np.random.default_rng(0)
    true = pd.DataFrame(rng.gamma(9, 0.5, (600, 2)), columns=["dose", "age"])
    X = true.assign(dose=rng.normal(true["dose"], 0.5))
    y = rng.poisson(np.exp(0.3 * true["dose"]))
    return X, y, from_validation(X[:300], true[:300])


TAKERS = [
    (eiv.AdditiveEIVRegressor(), "x_error_variance reliability"),
    (eiv.MultiplicativeEIVRegressor(), "x_error_variance noise_variance"),
    (eiv.PoissonEIVRegressor(), "x_error_variance reliability"),
    (eiv.ElasticNetEIVRegressor(alpha=0.01), "x_error_variance reliability noise_variance"),
    (eiv.EIVRegressor(LinearRegression()), "x_error_variance reliability noise_variance"),
    (eiv.SimexRegressor(LinearRegression(), random_state=0), "x_error_variance noise_variance"),
    (eiv.OrthogonalEIVRegressor(y_error_variance=5), "x_error_variance"),
    (eiv.YorkRegressor(y_error_variance=5), "x_error_variance"),
    (eiv.IntrinsicScatterRegressor(), "x_error_variance"),
]


@pytest.mark.parametrize(
    ("model", "name"),
    [(model, name) for model, names in TAKERS for name in names.split()],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_the_result_is_the_value_of_an_error_parameter(model, name):
    X, y, measured = measured_table()
    value = getattr(measured, "covariance" if name == "x_error_variance" else name)
    expected = clone(model).set_params(**{name: value}).fit(X, y).coef_
    model = pickle.loads(pickle.dumps(clone(clone(model).set_params(**{name: measured}))))
    assert_allclose(model.fit(X, y).coef_, expected)
    assert_allclose(model.fit(X[["age", "dose"]], y).coef_, expected[::-1], rtol=1e-4)


def test_the_additive_fit_takes_the_degrees_of_freedom():
    X, y, measured = measured_table()
    expected = eiv.AdditiveEIVRegressor(
        x_error_variance=measured.covariance, error_dof=measured.dof
    )
    model = eiv.AdditiveEIVRegressor(x_error_variance=measured)
    assert_allclose(model.fit(X, y).conf_int(), expected.fit(X, y).conf_int())


def test_a_fit_repeats_the_doubt_about_its_error():
    x, e, residual = np.random.default_rng(0).normal(size=(3, 500))
    with pytest.warns(ErrorModelWarning, match="BerksonPolynomialRegressor"):
        measured = from_validation(x, x + 0.5 * e)
    y = (x + 0.5 * e) ** 2 + residual
    with pytest.warns(ErrorModelWarning, match="looked berkson"):
        eiv.AdditiveEIVRegressor(x_error_variance=measured).fit(x[:, None], y)
    berkson = eiv.BerksonPolynomialRegressor(x_error_variance=measured).fit(x[:, None], y)
    assert not berkson.warnings_


def test_results_that_do_not_fit_are_refused():
    X, y, measured = measured_table()
    model = eiv.AdditiveEIVRegressor(x_error_variance=measured)
    with pytest.raises(ValueError, match="measured for 2 column"):
        model.fit(X.to_numpy()[:, :1], y)
    with pytest.raises(ValueError, match="'dose', which X lacks"):
        model.fit(X.rename(columns={"dose": "amount"}), y)
    with pytest.raises(ValueError, match="'dose', which X lacks"):
        model.fit(X[["age"]], y)
    replicates = from_replicates(np.random.default_rng(0).normal(size=(600, 2, 2)))
    for name in "x_error_variance", "reliability":
        with pytest.raises(ValueError, match=r"x_error_std=result\.error_std"):
            eiv.AdditiveEIVRegressor(**{name: replicates}).fit(X, y)


def test_one_columns_result_may_be_an_entry_of_a_dict():
    X, y, _ = measured_table()
    true = np.random.default_rng(0).normal(size=300)
    measured = from_validation(np.random.default_rng(1).normal(true, 0.5), true)
    fits = [
        eiv.AdditiveEIVRegressor(x_error_variance={"dose": value}).fit(X, y)
        for value in (measured, measured.covariance.item())
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)
