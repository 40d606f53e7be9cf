"""The same rows give the same fit, whatever holds them and however their labels are typed."""

import datetime
import warnings
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import CASES, NAMES
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import sklearn_eiv as eiv
from sklearn_eiv._input.raw_tables import read_labels
from sklearn_eiv._solvers.true_values.features import Levels

CONTAINERS = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "lazy polars": lambda frame: pl.LazyFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "nullable": lambda frame: frame.astype("Float64"),
    "fortran": np.asfortranarray,
    "lists": lambda frame: frame.to_numpy().tolist(),
}


def results(model, X):
    return model.transform(X) if hasattr(model, "transform") else model.predict(X)


@pytest.mark.parametrize("name", [name for name in CASES if name != "implicit curve"])
def test_every_container_gives_the_same_fit(name):
    case = CASES[name]
    X, y, errors = case.data()
    frame = pd.DataFrame(X, columns=NAMES[: X.shape[1]])
    expected = results(case.build(1, 1).fit(X, y, **errors), X)
    for label, convert in CONTAINERS.items():
        model = case.build(1, 1).fit(convert(frame), y, **errors)
        assert_allclose(results(model, convert(frame)), expected, 1e-6, 1e-8, err_msg=label)


def queries():
    """Lazy queries of 2,000 rows. polars may reorder the rows of the last three."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    ids = rng.permutation(2000)
    left = pl.LazyFrame({"id": ids, "x": rng.normal(x, 0.7)})
    right = pl.LazyFrame({"id": ids[::-1], "y": rng.normal(2 * x)[::-1]})
    joined = left.join(right, on="id")
    whole = joined.collect().lazy()
    return {
        "filter": whole.filter(pl.col("id") >= 0),
        "sorted join": joined.sort("id"),
        "ordered groups": whole.group_by("id", maintain_order=True).mean(),
        "join": joined,
        "groups": whole.group_by("id").mean(),
        "unique": whole.unique("id"),
    }


@pytest.mark.parametrize("name", queries())
@pytest.mark.parametrize("model", [eiv.AdditiveEIVRegressor(), eiv.EIVRegressor(Ridge(1e-9))])
def test_lazy_frames_are_paired_rightly_or_refused(name, model):
    query = queries()[name]
    rows = query.collect()
    model.set_params(x_error_variance=0.49)
    expected = model.fit(rows.select("x"), rows["y"]).coef_.item()
    try:
        with warnings.catch_warnings(action="ignore"):  # y is a column
            coef = model.fit(query.select("x"), query.select("y")).coef_.item()
    except ValueError as error:
        assert name in ("join", "groups", "unique") and "collect() once" in str(error)
    else:
        assert coef == pytest.approx(expected)


def test_a_lazy_frame_in_any_order_may_be_fitted_alone():
    model = eiv.Denoiser(x_error_variance={"x": 0.49}, n_components=1)
    assert model.fit(queries()["groups"].select("x", "y")).n_features_in_ == 2


@pytest.mark.parametrize("lazy_y", [True, False])
@pytest.mark.parametrize("lazy_weight", [True, False])
def test_a_class_of_weight_zero_is_no_class_in_lazy_rows(lazy_y, lazy_weight):
    X, y, _ = CASES["logistic"].data()
    labels = np.where(np.arange(len(y)) % 10, np.where(y == y[0], "a", "c"), "b")
    weight = 1.0 * (labels != "b")
    expected = eiv.LogisticEIVClassifier(x_error_variance={0: 0.1}).fit(X, labels, weight)
    model = eiv.LogisticEIVClassifier(x_error_variance={0: 0.1}).fit(
        da.from_array(X, (100, -1)),
        da.from_array(labels, 70) if lazy_y else labels,
        da.from_array(weight, 130) if lazy_weight else weight,
    )
    assert_array_equal(model.classes_, ["a", "c"])
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)


DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
EQUAL_LABELS = [
    ([1.0, 3.0, 4.5], [1, 3, Decimal("4.5")]),
    ([0, 1, 2], [False, True, np.float32(2)]),
    (["a", "b", np.nan], ["a", "b", None]),
    (["a", "None", None], ["a", "None", pd.NA]),
    (DAYS, list(pd.to_datetime(DAYS))),
]


@pytest.mark.parametrize(("fitted", "asked"), EQUAL_LABELS)
@pytest.mark.parametrize("seed", range(2))
def test_equal_labels_of_different_types_are_one_level(fitted, asked, seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(3, size=300)
    readings = rng.normal(3 * codes)

    def frame(labels):
        column = pd.Series(np.array(labels, object)[codes], dtype=object)
        is_numeric = not isinstance(labels[0], str | datetime.date)
        return pd.DataFrame(
            {"w": readings, "g": column.astype("category") if is_numeric else column}
        )

    model = eiv.Denoiser(x_error_variance={"w": 0.5}, n_components=1).fit(frame(fitted))
    expected = model.transform(frame(fitted))[:, 0].astype(float)
    assert np.mean((expected - 3 * codes) ** 2) < 0.5  # so the labels were used
    assert_allclose(model.transform(frame(asked))[:, 0].astype(float), expected)


def test_levels_that_were_saved_by_their_text_match_by_text_and_then_by_value():
    saved = Levels(0, ["1.0", "None", "nan"], np.array([[10, 20, 30, 0]]))
    cells = np.array([[1.0], [1], [None], [np.nan], [pd.NA], [2]], object)
    assert_array_equal(saved.of(read_labels(cells, 0)), [[10, 10, 20, 30, 30, 0]])


def test_a_denoiser_never_returns_the_callers_frame():
    X = pd.DataFrame({"a": [1.0, 2, 4], "b": [0.0, 1, 0]})
    result = eiv.Denoiser().set_output(transform="pandas").fit(X).transform(X)
    result.iloc[0, 0] = 9
    assert X.iloc[0, 0] == 1
