"""What the wrappers estimate: against the additive fit, known truth, and clean real tables."""

import numpy as np
import pandas as pd
import pytest
from designs import pipelines
from designs.real_tables import add_noise, load
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)
from sklearn.tree import DecisionTreeClassifier

from sklearn_eiv import (
    AdditiveEIVRegressor,
    EIVClassifier,
    EIVRegressor,
    MultiplicativeEIVRegressor,
)
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning

NUMBERS = ["education", "experience"]
CORRELATED = pd.DataFrame([[2, 1], [1, 9]], NUMBERS, NUMBERS)


def linear(sparse=False):
    text = OneHotEncoder(sparse_output=sparse), ["ethnicity", "smsa", "region", "parttime"]
    columns = make_column_transformer((StandardScaler(), NUMBERS), text, sparse_threshold=sparse)
    return make_pipeline(columns, LinearRegression())


@pytest.fixture(scope="module")
def wages():
    X, y = (values.iloc[::10] for values in load("CPS1988"))
    return add_noise(X, NUMBERS, "additive", 0.7, np.random.default_rng(0))[0], y


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "errors",
    [
        {"x_error_variance": {"education": 3}},
        {"x_error_variance": CORRELATED},
        {"reliability": {"education": 0.7, "experience": 0.8}},
        {"noise_variance": {"education": 0.01}},
        {"noise_variance": {"education": 0.01}, "x_error_variance": {"experience": 9}},
        {},
    ],
    ids=["variance", "correlated", "reliability", "factor", "both", "per row"],
)
def test_scaler_one_hot_and_least_squares_equal_the_moment_fit(wages, errors, weighted):
    (X, y), rng = wages, np.random.default_rng(0)
    params = {"sample_weight": rng.integers(0, 4, len(y))} if weighted else {}
    if not errors:
        params["x_error_std"] = pd.DataFrame(rng.uniform(1, 2, (len(y), 2)), X.index, NUMBERS)
    model = EIVRegressor(linear(), **errors).fit(X, y, **params)
    coded = pd.get_dummies(X, drop_first=True)
    kind = MultiplicativeEIVRegressor if "noise_variance" in errors else AdditiveEIVRegressor
    assert model.method_ == "moments" and model.estimators_ == [model.estimator_]
    assert_allclose(model.predict(X), kind(**errors).fit(coded, y, **params).predict(coded), 1e-10)


def test_weights_equal_repeats_and_units_and_order_do_not_matter():
    X, y = make_additive(300, coef=[2, -1], x_error_variance=[0.3, 0], random_state=0)
    weight, scale = np.arange(300) % 3, np.array([1e-9, 1e9])
    model = EIVRegressor(make_pipeline(StandardScaler(), LinearRegression()))
    expected = model.set_params(x_error_variance=[0.3, 0]).fit(X, y, weight).predict(X)
    rows = np.repeat(np.arange(300), weight)[::-1]
    model.set_params(x_error_variance=[0.3e-18, 0]).fit((X[rows] + 1e5) * scale, y[rows])
    assert_allclose(model.predict((X + 1e5) * scale), expected, atol=1e-8)


def test_several_targets():
    X, y = make_additive(500, coef=[2, -1], random_state=0)
    Y = np.column_stack([y, np.random.default_rng(0).normal(-y)])
    model = EIVRegressor(LinearRegression(), x_error_variance=0.3).fit(X, Y)
    each = [AdditiveEIVRegressor(x_error_variance=0.3).fit(X, own).coef_ for own in Y.T]
    assert_allclose(model.coef_, each)


@pytest.mark.parametrize(
    ("steps", "method", "clones"),
    [
        ([PCA(2), Ridge()], "moments", 1),
        ([FunctionTransformer(np.float32), LinearRegression()], "moments", 1),
        ([PolynomialFeatures(interaction_only=True), Ridge()], "impute", 1),
        ([SplineTransformer(), Ridge()], "impute", 1),
        ([KBinsDiscretizer(strategy="uniform"), Ridge()], "impute", 1),
        ([FunctionTransformer(lambda X: np.clip(X, -3.5, 3.5)), Ridge()], "impute", 1),
        ([StandardScaler(), PoissonRegressor()], "impute", 1),
        ([HistGradientBoostingRegressor(max_iter=3)], "impute", 8),
    ],
    ids=lambda value: type(value[0]).__name__ if isinstance(value, list) else None,
)
def test_the_rule_for_auto(steps, method, clones):
    X, y = make_additive(2000, coef=[1, 1, 1], x_error_variance=0.3, random_state=0)
    model = EIVRegressor(make_pipeline(*steps), x_error_variance={0: 0.3}, random_state=0)
    model.fit(X, y - y.min())
    assert (model.method_, len(model.estimators_)) == (method, clones)
    assert_allclose(model.estimator_.predict(X), model.predict(X))


def test_curves_in_exact_columns_leave_the_moments_exact():
    X, y = make_additive(1000, coef=[2, 1], latent_covariance=[[1, 0.5], [0.5, 1]], random_state=0)
    steps = make_column_transformer(("passthrough", [0]), (SplineTransformer(), [1]))
    model = EIVRegressor(make_pipeline(steps, LinearRegression()), x_error_variance={0: 0.5})
    direct = AdditiveEIVRegressor(x_error_variance={0: 0.5}).fit(steps.fit_transform(X), y)
    assert_allclose(model.fit(X, y).coef_[0], direct.coef_[0])


def test_moments_round_a_curve_warn():
    X, y = make_additive(500, random_state=0)
    model = EIVRegressor(make_pipeline(PolynomialFeatures(), Ridge()), x_error_variance=0.3)
    with pytest.warns(ErrorModelWarning, match="affine"):
        model.set_params(method="moments").fit(X, y)


def test_errors_that_the_other_columns_leave_no_room_for():
    X, y = make_additive(500, coef=[1, 1], latent_covariance=[[1, 1], [1, 1]], random_state=0)
    model = EIVRegressor(LinearRegression(), x_error_variance=0.5, random_state=0)
    with pytest.warns(IdentificationWarning, match="steadier"):
        # The true columns are equal, so only the sum is defined.
        assert_allclose(model.fit(X, y).coef_.sum(), 2, atol=0.2)
    with pytest.warns(ErrorModelWarning, match="The data support at most"):
        model.set_params(x_error_variance=0.9).fit(X, y)
    assert model.method_ == "impute"


@pytest.mark.parametrize("method", ["moments", "impute"])
@pytest.mark.parametrize("n_groups", [30, 1500])
def test_a_sparse_code_of_many_groups_that_differ_in_x(method, n_groups):
    rng = np.random.default_rng(0)
    group = rng.integers(n_groups, size=6000)
    true = rng.normal(rng.normal(size=n_groups)[group])
    y = rng.normal(2 * true + rng.normal(size=n_groups)[group])
    X = pd.DataFrame({"x": rng.normal(true, 0.6), "group": group.astype(str)})
    steps = make_column_transformer(("passthrough", ["x"]), (OneHotEncoder(), ["group"]))
    base = make_pipeline(steps, Ridge(1e-3, tol=1e-8))
    model = EIVRegressor(base, x_error_variance={"x": 0.36}, method=method, random_state=0).fit(
        X, y
    )
    assert model.naive_coef_[0] < 1.55
    if (method, n_groups) == ("impute", 1500):
        # The effects of groups of four absorb some of the draws: the manual states this limit.
        assert 1.8 < model.coef_[0] < 2
    else:
        assert_allclose(model.coef_[0], 2, atol=0.09)  # the standard error is 0.025


@pytest.mark.parametrize("kind", ["additive", "multiplicative", "per row"])
def test_a_known_curve_is_recovered(kind):
    rng = np.random.default_rng(0)
    true = pd.DataFrame({"x": rng.uniform(1, 7, 4000)})
    curve = np.sin(true["x"])
    X, stated, bars = add_noise(true, ["x"], kind, 0.85, rng)
    base, y = make_pipeline(SplineTransformer(8), Ridge(0.1)), rng.normal(curve, 0.3)
    model = EIVRegressor(base, **stated, random_state=0).fit(X, y, **bars)
    ours, plain = (mean_squared_error(curve, m.predict(true)) for m in (model, base.fit(X, y)))
    assert ours < 0.35 * plain


def test_three_classes_with_text_labels():
    rng = np.random.default_rng(0)
    true, coef = rng.normal(size=(8000, 2)), np.array([[1.5, 0], [0, 1], [-1.5, -1]])
    y = np.array(["a", "b", "c"])[(true @ coef.T + rng.gumbel(size=(8000, 3))).argmax(axis=1)]
    model = EIVClassifier(LogisticRegression(), x_error_variance={0: 0.4}, random_state=0)
    model.fit(rng.normal(true, [0.4**0.5, 0]), y)
    assert_array_equal(model.classes_, ["a", "b", "c"])
    assert model.naive_coef_[0, 0] < 1
    assert_allclose(model.coef_, coef, atol=0.15)  # three standard errors


@pytest.mark.parametrize(
    ("name", "model"),
    [("CPS1988", "splines"), ("diamonds", "logs"), ("quakes", "boosting"), ("Default", "logistic")],
)
def test_most_of_the_gap_is_closed_on_real_tables(name, model):
    """A short form of benchmarks/pipelines.py."""
    table = next(table for table in pipelines.TABLES if table.name == name)
    found = pipelines.run(table, model, 0, misstated=False)
    assert found["plain"] - found["ours"] > 0.6 * (found["plain"] - found["clean"]) > 0
    assert found["noisy ours"] < 1.03 * found["noisy plain"]


@pytest.mark.parametrize("kind", [EIVRegressor, EIVClassifier])
def test_with_no_error_it_is_the_plain_fit(kind):
    X, y = make_additive(200, coef=[1, 1], random_state=0)
    base = DecisionTreeClassifier(random_state=0) if kind is EIVClassifier else Ridge()
    for source in "true", "observed":
        model = kind(base, predict_from=source).fit(X, y > 0)
        assert_array_equal(model.predict(-X), clone(base).fit(X, y > 0).predict(-X))


def test_noisy_rows_get_least_squares_from_a_linear_pipeline(wages):
    X, y = wages
    model = EIVRegressor(linear(), x_error_variance={"education": 3}).fit(X, y)
    true, plain = model.predict(X), linear().fit(X, y).predict(X)
    # The law of X allows for the degrees of freedom of the exact columns, so it differs by k / n.
    assert_allclose(model.set_params(predict_from="observed").predict(X), plain, atol=0.01)
    assert_allclose(model.predict(X, x_error_std={"education": 3**0.5}), model.predict(X))
    assert_array_equal(model.predict(X, x_error_std=0), true)
    spread = [model.predict(X, x_error_std={"experience": std}).std() for std in (1e-3, 10, 100)]
    assert_allclose(spread[0], true.std())
    assert spread[0] > spread[1] > spread[2]


def test_new_rows_own_errors_improve_their_probabilities():
    rng = np.random.default_rng(0)
    true, std = rng.normal(size=(6000, 1)), rng.choice([0, 1.5], (6000, 1))
    X, y = rng.normal(true, std), 3 * true[:, 0] + rng.logistic(size=6000) > 0
    model = EIVClassifier(LogisticRegression(), predict_from="observed", random_state=0)
    model.fit(X, y, x_error_std=std)
    own = model.predict_proba(X, x_error_std=std)
    assert log_loss(y, own) < 0.95 * log_loss(y, model.predict_proba(X))
    exact = std[:, 0] == 0
    assert_allclose(own[exact], model.estimator_.predict_proba(X[exact]))
    assert_allclose(own[:5], model.predict_proba(X[:5], x_error_std=std[:5]))
