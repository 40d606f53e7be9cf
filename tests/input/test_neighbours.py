"""Containers, laws and meta-estimators of other libraries: the right answer, or the real cause."""

import pickle

import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units
from astropy.table import QTable, Table
from cases import CASES, NAMES, answers, frame, select
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    cross_val_score,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import sklearn_eiv as eiv
from sklearn_eiv import metrics
from sklearn_eiv.exceptions import IdentificationWarning, InputWarning, PreprocessingWarning
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.inspection import CoefficientDisplay, sensitivity_curve

everyone = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
SEVERAL = {name: case for name, case in CASES.items() if not case.single}
seeded = settings(derandomize=True, max_examples=5, deadline=None, database=None)
overstated = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
PINT = pint.UnitRegistry()
TABLES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "astropy": Table.from_pandas,
    "xarray": xr.DataArray,
    "xarray dataset": xr.Dataset.from_dataframe,
}
VECTORS = [pd.Series, pl.Series, pa.array, xr.DataArray, lambda v: Table([v]).columns[0]]


def output(model, X):
    if hasattr(model, "transform"):
        return np.asarray(model.transform(X))
    if not hasattr(model, "predict"):
        return model.standardized_residuals(X)
    return getattr(model, "decision_function", model.predict)(X)


def frames(case, seed=0):
    X, y, errors = case.data(seed)
    named = {k: pd.DataFrame(v, columns=NAMES) if v.ndim == 2 else v for k, v in errors.items()}
    return frame(X), y, named


def by_name(case):
    """The case's estimator, with the first column's error stated for "dose"."""
    model = clone(case.build(1, 1))
    for name, value in model.get_params(deep=False).items():
        if isinstance(value, dict | list):
            pairs = [("dose", own) for own in dict(value).values()]
            model.set_params(**{name: type(value)(pairs)})
    return model.set_params(feature="dose") if hasattr(model, "feature") else model


@everyone
@pytest.mark.parametrize("kind", TABLES)
def test_table_types(case, kind):
    (X, y, errors), table = frames(case), TABLES[kind]
    vector = VECTORS[list(TABLES).index(kind) % len(VECTORS)]
    clean = by_name(case).fit(X, y, **errors)
    errors = {k: table(v[NAMES[::-1]]) if v.ndim == 2 else vector(v) for k, v in errors.items()}
    model = by_name(case).fit(table(X), vector(y), **errors)
    assert list(model.feature_names_in_) == list(X)
    assert_allclose(output(model, table(X)), output(clean, X), rtol=1e-7, atol=1e-9)
    if not case.transformer:
        assert_allclose(model.score(table(X), vector(y)), clean.score(X, y))


@overstated
@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.IdentificationWarning")
@pytest.mark.parametrize("case", SEVERAL.values(), ids=list(SEVERAL))
@seeded
@given(seed=st.integers(0, 99), order=st.permutations(NAMES), kind=st.sampled_from(list(TABLES)))
def test_column_order_clone_and_pickle(case, seed, order, kind):
    X, y, errors = frames(case, seed)
    expected = output(by_name(case).fit(X, y, **errors), X)
    if case.transformer:
        expected = expected[:, [NAMES.index(name) for name in order]]
    table = TABLES[kind](X[order])
    model = pickle.loads(pickle.dumps(clone(by_name(case)))).fit(table, y, **errors)
    assert_allclose(output(pickle.loads(pickle.dumps(model)), table), expected, atol=1e-5)


@pytest.mark.parametrize("unit", [units.Unit, PINT.Unit], ids=["astropy", "pint"])
@pytest.mark.parametrize(**select(lambda case: case.per_row))
def test_error_bars_are_converted_to_the_units_of_the_data(case, unit):
    X, y, errors = case.data()
    X, (sx, sy) = X[:, :1], errors.values()
    clean, sx = case.fit(X, y, x_error_std=sx[:, :1], y_error_std=sy), sx[:, :1]
    data = X * unit("m"), y * unit("kg")
    model = case.fit(*data, x_error_std=100 * sx * unit("cm"), y_error_std=1e3 * sy * unit("g"))
    assert_allclose(answers(model), answers(clean), rtol=1e-7)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.predict(100 * X * unit("cm")), clean.predict(X), rtol=1e-7)
    assert_allclose(model.score(data[0], 1e3 * y * unit("g")), clean.score(X, y), rtol=1e-7)
    with pytest.raises(ValueError, match=r"x_error_std is in .* cannot be converted"):
        case.fit(*data, x_error_std=sx * unit("s"))
    with pytest.warns(InputWarning, match="have no unit"):
        case.fit(X, y, x_error_std=sx * unit("cm"), y_error_std=sy)


@pytest.mark.parametrize("name", ["additive", "simex", "wrapper", "denoiser"])
def test_stated_variances_and_new_rows_are_converted(name):
    case = CASES[name]
    X, y, _ = frames(case)
    expected = output(by_name(case).fit(X, y), X)
    table = QTable.from_pandas(X, units={"dose": units.m, "age": units.yr})
    model = by_name(case).set_params(x_error_variance={"dose": 2500 * units.cm**2}).fit(table, y)
    table["dose"] = table["dose"].to("mm")
    assert_allclose(output(model, table), expected, rtol=1e-7)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="This SciPy has no stats.Normal.")
def test_a_law_survives_a_copy():
    X, y, _ = CASES["multiplicative"].data()
    model = eiv.MultiplicativeEIVRegressor(noise={0: 1 + stats.Normal(mu=0, sigma=0.1)})
    expected = eiv.MultiplicativeEIVRegressor(noise_variance={0: 0.01}).fit(X, y).coef_
    for copy in model, clone(model), pickle.loads(pickle.dumps(model)):
        assert_allclose(copy.fit(X, y).coef_, expected)


@pytest.mark.parametrize("law", [stats.t(5, 1, 0.01), stats.invgamma(5.5, scale=4.5)])
def test_moments_that_do_not_exist(law):
    X, y, _ = CASES["multiplicative"].data()
    with pytest.raises(ValueError, match="moment"):
        eiv.MultiplicativeEIVRegressor(noise=law, degree=3).fit(X[:, :1], y)


def test_high_moments_are_exact():
    class Exact:
        def moment(self, order):
            return 399.0**order / np.prod(400.0 - np.arange(1, order + 1))

    X, y, _ = CASES["multiplicative"].data()
    fits = [
        eiv.MultiplicativeEIVRegressor(noise=law, degree=3).fit(X[:, :1], y).coef_
        for law in (stats.invgamma(400, scale=399), Exact())
    ]
    assert_allclose(*fits, rtol=1e-6)


@pytest.mark.parametrize(**select(lambda case: case.per_row))
def test_raw_names_find_columns_with_prefixes(case):
    X, y, errors = frames(case)
    steps = ColumnTransformer([("kept", "passthrough", NAMES[::-1])]).set_output(transform="pandas")
    model = case.fit(steps.fit_transform(X), y, **errors)
    assert_allclose(model.coef_[::-1], case.fit(X, y, **errors).coef_, rtol=1e-6)


def test_covariances_with_named_targets():
    X, y, _ = frames(CASES["orthogonal"])
    Y = pd.DataFrame({"a": y, "b": y + np.random.default_rng(1).normal(size=400) + X["dose"]})
    cross = pd.DataFrame({"a": [0.1, 0, 0], "b": [-0.2, 0, 0]}, NAMES)
    fits = [
        eiv.OrthogonalEIVRegressor(x_error_variance={"dose": 0.25}, xy_error_covariance=own).fit(
            X, Y
        )
        for own in (cross.to_numpy(), cross.iloc[::-1, ::-1])
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)


@overstated
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: RFE(model, n_features_to_select=2),
        lambda model: BaggingRegressor(model, 3, max_features=2, random_state=0),
        lambda model: make_pipeline(SelectKBest(f_regression, k=2), model),
    ],
)
def test_positions_that_move(wrap):
    X, y, _ = frames(CASES["additive"])
    with pytest.warns(PreprocessingWarning, match="by position.*\n *EIVRegressor"):
        wrap(eiv.AdditiveEIVRegressor(x_error_variance={0: 0.01})).fit(X, y)
    advised = eiv.EIVRegressor(wrap(LinearRegression()), x_error_variance={"dose": 0.25})
    assert advised.fit(X, y).score(X, y) > 0.3


@overstated
def test_a_transformed_target_leaves_its_errors_behind():
    X, y, _ = CASES["orthogonal"].data()
    model = TransformedTargetRegressor(
        CASES["orthogonal"].build(1, 1), transformer=StandardScaler()
    )
    with pytest.warns(PreprocessingWarning, match="transforms y and not its errors"):
        model.fit(X, y)
    model.set_params(regressor=CASES["additive"].build(1, 1)).fit(X, y)
    assert_allclose(model.predict(X), CASES["additive"].fit(X, y).predict(X))


def test_bootstrap_keeps_selected_columns_apart():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2)), columns=["up", "down"])
    X = pd.concat([X, X[["down", "up"]].set_axis(X.columns, axis=1)], ignore_index=True)
    model = make_pipeline(SelectKBest(f_regression, k=1), LinearRegression())
    with pytest.warns(IdentificationWarning, match="feature selector"):
        result = bootstrap(model, X, X["up"] - X["down"], n_resamples=40, random_state=0)
    assert len(set(np.sign(result.samples[:, 1][np.isfinite(result.samples[:, 1])]))) == 1


def test_one_against_one_rows_are_named_as_pairs():
    X, y, _ = CASES["additive"].data(n=90)
    labels = np.array(["a", "b", "c"])[np.digitize(y, np.quantile(y, [0.33, 0.66]))]
    model = eiv.SimexClassifier(SVC(kernel="linear"), x_error_variance={0: 0.1}, n_repeats=2)
    result = bootstrap(model, X, labels, n_resamples=3, method="percentile", random_state=0)
    assert [name.split(":")[0] for name in result.names[::4]] == [
        "a against b",
        "a against c",
        "b against c",
    ]


def test_a_column_named_intercept():
    X, y, _ = frames(CASES["additive"])
    X = X.rename(columns={"age": "intercept"})
    model = CASES["additive"].fit(X, y)
    assert model.summary().to_frame().loc["intercept", "coef"] == model.coef_[1]
    assert CoefficientDisplay.from_estimator(model, plot=False).names == list(X)
    assert_array_equal(sensitivity_curve(model, X, y, param_range=[0]).is_intercept, [1, 0, 0, 0])


@pytest.mark.parametrize(
    "index", [np.arange(400) // 2, np.arange(400)[::-1], [f"r{i % 7}" for i in range(400)]]
)
def test_resampling_with_any_index(index):
    X, y, _ = frames(CASES["additive"])
    model, named = CASES["additive"].build(1, 1), (X.set_axis(index), pd.Series(y, index))
    options = {"n_resamples": 5, "random_state": 0}
    expected = bootstrap(model, X, y, **options).samples
    assert_allclose(bootstrap(model, *named, **options).samples, expected)
    assert_allclose(
        bootstrap(model, TABLES["pyarrow"](X), pa.array(y), **options).samples, expected
    )
    assert permutation_test_score(model, *named, n_permutations=4)[2] == 0.2


@overstated
def test_scorers_in_nested_searches_and_round_simex():
    X, y, _ = CASES["additive"].data(n=2000)
    grid = {"x_error_variance": [{0: value} for value in (0, 0.25, 1.2)]}
    simex = eiv.SimexRegressor(Ridge(), n_repeats=4, random_state=0)
    for model in eiv.AdditiveEIVRegressor(cov_type=None), simex:
        search = GridSearchCV(model, grid, scoring=metrics.error_model_scorer, cv=2)
        for scorer in metrics.error_model_scorer, metrics.corrected_r2_scorer:
            assert np.isfinite(cross_val_score(search, X, y, scoring=scorer, cv=2)).all()
        assert search.fit(X, y).best_params_["x_error_variance"] == {0: 0.25}


@overstated
def test_the_verdict_on_a_halving_search():
    X, y, _ = CASES["additive"].data(n=6000)
    grid = {"x_error_variance": [{0: value} for value in (0, 0.25, 0.6, 1)]}
    model = eiv.AdditiveEIVRegressor(cov_type=None)
    search = HalvingGridSearchCV(model, grid, scoring=metrics.error_model_scorer, random_state=0)
    assert metrics.error_model_is_identified(search.fit(X, y), X, y)


@pytest.mark.parametrize("name", ["simex", "wrapper classifier"])
def test_no_random_state_follows_the_global_seed(name):
    X, y, _ = CASES[name].data()
    model, found = CASES[name].build(1, 1).set_params(random_state=None), []
    for seed in 0, 0, 1:
        np.random.seed(seed)  # noqa: NPY002
        found.append(output(model.fit(X, y), X)[0])
    assert found[0] == found[1] != found[2]


def test_coordinates_in_another_order():
    X, y, _ = frames(CASES["additive"])
    table = xr.Dataset.from_dataframe(X.assign(y=y))
    with pytest.raises(ValueError, match="different orders"):
        CASES["additive"].fit(table[NAMES], table["y"].sortby("index", ascending=False))


@pytest.mark.parametrize("name", ["additive", "simex", "wrapper"])
def test_score_converts_y_and_checks_its_order(name):
    X, y, _ = frames(CASES[name])
    model = CASES[name].fit(X, y * units.kg)
    assert_allclose(model.score(X, 1e3 * y * units.g), model.score(X, y))
    with pytest.raises(ValueError, match="different orders"):
        model.score(X, pd.Series(y)[::-1])


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (lambda v: v * units.ABmag, lambda v: 1e3 * v * units.mmag),
        (lambda v: v * units.dex(units.Msun), lambda v: v * units.dex),
        (lambda v: PINT.Quantity(v, "degC"), lambda v: PINT.Quantity(1.8 * v, "delta_degF")),
        (lambda v: PINT.Quantity(v, "degC"), lambda v: PINT.Quantity(v, "K")),
    ],
)
def test_errors_have_the_units_of_differences(data, error):
    X, y, errors = CASES["additive per row"].data()
    X, std, fit = X[:, :1], errors["x_error_std"][:, :1], eiv.AdditiveEIVRegressor().fit
    assert_allclose(fit(data(X), y, x_error_std=error(std)).coef_, fit(X, y, x_error_std=std).coef_)


def test_tables_with_units_are_resampled_and_their_rows_read():
    X, y, _ = frames(CASES["additive"])
    table, options = (
        QTable.from_pandas(X, units={"dose": units.m}),
        {"n_resamples": 4, "random_state": 0},
    )
    model = eiv.AdditiveEIVRegressor(x_error_variance=Table({"dose": [2500] * units.cm**2})[0])
    expected = bootstrap(CASES["additive"].build(1, 1), X, y, **options)
    assert_allclose(bootstrap(model, table, y, **options).samples, expected.samples)


def test_the_cause_is_named():
    X, y, _ = frames(CASES["additive"])
    with pytest.raises(ValueError, match="parameters are not valid"):
        eiv.MultiplicativeEIVRegressor(noise=stats.norm(1, -0.1)).fit(X, y)
    with pytest.raises(ValueError, match="ColumnTransformer has made 'kept__dose'"):
        by_name(CASES["additive"]).fit(X.add_prefix("kept__"), y)
