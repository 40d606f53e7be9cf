"""Bad input gets an error that names the argument and the cause, from every estimator."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import CASES, NAMES, answers, select
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import ErrorModelError, IdentificationWarning

every = pytest.mark.parametrize(**select())


def spoiled(values, bad):
    values = values.astype(object if bad is None or isinstance(bad, str) else float)
    values[(7, 1) if values.ndim == 2 else 7] = bad
    return values


def frame(values):
    return pd.DataFrame(values, columns=NAMES)


def bad_calls(X, y):
    """Pairs of arguments and the message that they must get."""
    ones, nan = np.ones(len(y)), spoiled(X, np.nan)
    yield (nan, y), "X contains NaN.* column 1"
    yield (spoiled(X, None), y), "X contains NaN.* column 1"
    yield (spoiled(X, -np.inf), y), "X contains infinity in column 1"
    yield (np.ma.array(X, mask=np.isnan(nan)), y), "masked.* column 1"
    yield (frame(nan).astype("Float64"), y), "X contains NaN.* column 'age'"
    yield (frame(nan).astype("float64[pyarrow]"), y), "column 'age'"
    yield (pl.DataFrame(nan, NAMES, orient="row").fill_nan(None), y), "column 'age'"
    yield (nan, y, np.arange(len(y)) != 7), "X contains NaN"
    yield (X, spoiled(y, np.nan)), "y contains NaN"
    yield (X, pd.Series(spoiled(y, np.nan), dtype="Float64")), "y contains NaN"
    yield (X, np.ma.array(y, mask=np.arange(len(y)) == 7)), "y contains NaN"
    yield (X, y, spoiled(ones, np.inf)), "sample_weight contains infinity"
    yield (X, y, spoiled(ones, -1)), "sample_weight is negative"
    yield (X, y, 0 * ones), "weight is zero"
    yield (X, y, ones[1:]), "sample_weight has 399"
    yield (spoiled(X, "1.5").tolist(), y), "column 1 holds text"
    yield (frame(X).assign(age="old"), y), "'age' holds text"
    yield (frame(X).assign(age=pd.Timestamp(0)), y), "'age' holds dates"
    yield (pl.DataFrame({"dose": X[:, 0], "age": ["old"] * len(y)}), y), "'age' holds text"
    yield (X[:, 0], y), "Reshape your data"
    yield (X, y[1:]), "y has 399"
    yield (frame(X), pd.Series(y)[::-1]), "indexes of X and y"
    yield (frame(X), y, pd.Series(ones)[::-1]), "indexes of X and sample_weight"


@pytest.fixture(scope="module", params=select()["ids"])
def fitted(request):
    """Each case that has standard errors, and its model. A test that refits it takes a copy."""
    case = CASES[request.param]
    X, y, errors = case.data()
    return case, case.fit(X, y, **errors)


def test_bad_data_is_named_and_leaves_the_fit_as_it_was(fitted):
    case, model = fitted
    model = copy.deepcopy(model)
    X, y, errors = case.data()
    before = answers(model)
    for arguments, message in bad_calls(X, y):
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments, **({} if "polars" in str(type(arguments[0])) else errors))
    for n in 0, 1:
        with pytest.raises(ValueError, match=f"{n} sample"):
            model.fit(X[:n], y[:n], **{name: value[:n] for name, value in errors.items()})
    assert_array_equal(answers(model), before)
    assert not hasattr(model, "feature_names_in_")


def test_bad_new_rows_are_named(fitted):
    case, model = fitted
    X, y, _ = case.data()
    with pytest.raises(ValueError, match="column 1"):
        model.predict(spoiled(X, np.nan))
    if not case.simex:
        with pytest.raises(ValueError, match="indexes of X and y"):
            model.score(pd.DataFrame(X), pd.Series(y)[::-1])
    with pytest.raises(ValueError, match="x_error_std is negative"):
        model.predict(X, x_error_std=-1)


@pytest.mark.parametrize(**select(lambda case: not case.classifier))
def test_values_beyond_float64(case):
    X, y, errors = case.data()
    for factor in 1e200, 1e-200:
        with pytest.raises(ValueError, match="Rescale"):
            case.fit(X * [1, factor, 1], y, **errors)


@pytest.mark.parametrize(**select(lambda case: "x_error_variance" in case.build(1, 1).get_params()))
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"dose": -1}, "x_error_variance is negative.*'dose'"),
        ({"dose": np.nan}, "x_error_variance contains NaN.*'dose'"),
        ({"dosage": 1}, r"'dosage'.*\['dose', 'age', 'sex'\]"),
        ({5: 1}, "column 5"),
        ({"dose": 0.1, 0: 0.1}, "more than once"),
        ([1, 2], "has shape"),
        (np.ones((400, 3)), "go to fit"),
        ("large", "text"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "not symmetric"),
        (np.eye(3) * 1.9 - 0.9, "not positive semi-definite"),
        ([[1e-20, 1e-3, 0], [1e-3, 1, 0], [0, 0, 1e20]], "not positive semi-definite"),
    ],
    ids=lambda value: "" if not isinstance(value, str) else value,
)
def test_bad_constant_errors(case, value, message):
    X, y, _ = case.data()
    model = case.build(1, 1).set_params(x_error_variance=value)
    if "reliability" in model.get_params():
        model.set_params(reliability=None)
    with pytest.raises(ValueError, match=message):
        model.fit(frame(X), y)


@pytest.mark.parametrize(**select(lambda case: case.per_row))
def test_bad_per_row_errors(case):
    X, y, errors = case.data()
    x_std, y_std = errors.values()
    cov = np.tile(np.eye(4), (400, 1, 1))
    for changes, message in [
        ({"x_error_std": spoiled(x_std, np.nan)}, "x_error_std contains NaN.*'age'"),
        ({"x_error_std": spoiled(x_std, -1)}, "x_error_std is negative.*'age'"),
        ({"y_error_std": np.ma.masked_less(y_std, 0.3)}, "y_error_std contains NaN"),
        ({"x_error_std": x_std.T}, r"shape \(400, 3\) is wanted. Rows go on the first axis"),
        ({"x_error_std": x_std[:, 0]}, r"shape \(400, 3\) is wanted"),
        ({"x_error_std": np.stack([x_std, x_std], axis=-1)}, "lower, upper"),
        ({"y_error_std": [y_std, y_std]}, r"shape \(400,\) is wanted.*lower, upper"),
        ({"y_error_std": np.c_[y_std, y_std]}, "lower, upper"),
        ({"y_error_std": y_std[1:]}, "y_error_std has 399"),
        ({"y_error_std": pd.Series(y_std)[::-1]}, "indexes of X and y_error_std"),
        ({"x_error_std": frame(x_std).rename(columns={"age": "aeg"})}, "'aeg'"),
        ({"xy_error_corr": np.full(400, 1.2)}, r"\[-1, 1\]"),
        ({"xy_error_corr": 0.8, "x_error_std": x_std + 0.01}, "not positive semi-definite"),
        ({"xy_error_corr": 0.5, "y_error_std": None}, "both errors"),
        ({"error_cov": cov}, "x_error_std and error_cov"),
        ({"error_cov": cov.T, "x_error_std": None, "y_error_std": None}, r"\(400, 4, 4\)"),
        ({"error_cov": cov * 1.9 - 0.9, "x_error_std": None, "y_error_std": None}, "semi-definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.fit(frame(X), y, **{**errors, **changes})
    with pytest.raises(ValueError, match="x_error_variance and x_error_std"):
        case.build(1, 1).set_params(x_error_variance=0.1).fit(X, y, **errors)


@pytest.mark.parametrize("name", ["additive", "multiplicative", "scatter", "simex"])
def test_an_error_that_uses_up_the_column(name):
    X, y, _ = CASES[name].data()
    model = CASES[name].build(1, 1).set_params(x_error_variance={"age": 500})
    with pytest.raises(ErrorModelError, match=r"'age'.*is 500.*largest value that would fit"):
        model.fit(frame(X), y)


lines = pytest.mark.parametrize(**select(lambda case: case.line and not case.gold))


@lines
def test_too_few_rows_give_coefficients_but_no_standard_errors(case):
    X, y, errors = case.data()
    with pytest.warns(IdentificationWarning, match="Too few"):
        model = case.fit(X[:3], y[:3], **{name: value[:3] for name, value in errors.items()})
    assert np.isfinite(answers(model)[0]).all() and np.isnan(answers(model)[1]).all()


@lines
def test_a_collinear_noisy_column_gives_the_naive_fit_and_no_intervals(case):
    X, y, errors = case.data()
    X[:, 1] = 2 * X[:, 0]
    with pytest.warns(IdentificationWarning, match="collinear.*'x1'"):
        model = case.fit(X, y, **errors)
    assert_array_equal(model.coef_, model.naive_coef_)
    assert np.isnan(model.conf_int()).all()
    with pytest.warns(IdentificationWarning, match="no standard errors"):
        assert np.isnan(model.predict_interval(X)).all()


@every
def test_an_unfitted_model_says_so(case):
    X = case.data()[0]
    model = case.build(1, 1)
    for method in model.summary, model.conf_int, lambda: model.predict_interval(X):
        with pytest.raises(NotFittedError):
            method()


@every
def test_a_bad_option_is_named(case):
    X, y, errors = case.data()
    free = {"estimator", "n_jobs", "random_state", "verbose", "feature"}
    for name in case.build(1, 1).get_params(deep=False).keys() - free:
        with pytest.raises(ValueError, match=name):
            case.build(1, 1).set_params(**{name: "nonsense"}).fit(X, y, **errors)


def test_a_bad_confidence_level_is_named(fitted):
    _, model = fitted
    for level in 0, 1, 95, "high":
        with pytest.raises(ValueError, match="confidence_level"):
            model.conf_int(level)


def test_names_need_a_frame():
    with pytest.raises(ValueError, match="no column names"):
        eiv.AdditiveEIVRegressor(x_error_variance={"dose": 1}).fit(np.eye(3), np.ones(3))
