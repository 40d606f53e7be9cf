"""Leverage, clusters and degrees of freedom, against their literal formulas and statsmodels."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, answers, select
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.utils.validation import has_fit_parameter
from support import params
from threadpoolctl import threadpool_limits

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import ErrorModelWarning, IdentificationWarning
from sklearn_eiv.inference import bootstrap

sandwiches = pytest.mark.parametrize(
    **select(lambda case: has_fit_parameter(case.build(1, 1), "clusters"))
)
tolerant = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")


def skewed(n=120, p=2, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.lognormal(0, 0.7, (n, p))
    return true + rng.normal(0, 0.2, (n, p)), true.sum(axis=1) + rng.normal(size=n) * true[:, 0]


def dof_of(model):
    """Each parameter's degrees of freedom, from its test."""
    return np.array([model.wald_test(row).df_denominator for row in np.eye(len(model.covariance_))])


def literal(X, y, error, groups=None, weight=None):
    """The covariance, and a function that gives a contrast's degrees of freedom."""
    Z, weight = sm.add_constant(X), np.ones(len(y)) if weight is None else weight
    S = np.diag(np.append(0, error))
    inverse, gram = np.linalg.inv(Z.T * weight @ Z - weight.sum() * S), Z.T * weight @ Z
    b = inverse @ (Z.T * weight) @ y
    score = (Z * (y - Z @ b)[:, None] + S @ b) * weight[:, None]
    if groups is None:
        score /= 1 - (weight * (Z @ np.linalg.inv(gram) * Z).sum(axis=1))[:, None]
    else:
        members = [groups == g for g in np.unique(groups)]
        score = np.array(
            [gram @ np.linalg.solve(gram - Z[m].T @ Z[m], score[m].sum(axis=0)) for m in members]
        )

    def dof(contrast):
        w = (weight * (Z @ inverse @ contrast)) ** 2
        w = w if groups is None else np.bincount(groups, w)
        return min(len(y) - len(b) if groups is None else len(w) - 1, w.sum() ** 2 / (w @ w))

    return inverse @ score.T @ score @ inverse, dof


@pytest.mark.parametrize("kind", ["rows", "clusters", "sampling"])
def test_hc3_is_its_formula(kind):
    X, y = skewed()
    groups = np.random.default_rng(1).geometric(0.08, 120) if kind == "clusters" else None
    groups = groups if groups is None else np.unique(groups, return_inverse=True)[1]
    weight = np.linspace(1, 9, 120) if kind == "sampling" else None
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.04, weight_type="sampling")
    model = pickle.loads(pickle.dumps(model.fit(X, y, weight, clusters=groups)))
    covariance, dof = literal(X, y, [0.04] * 2, groups, weight)
    assert_allclose(model.covariance_, covariance)
    half = stats.t.ppf(0.975, list(map(dof, np.eye(3)))) * np.sqrt(covariance.diagonal())
    assert_allclose(model.conf_int()[:, 1], params(model) + half)
    rows = np.array([[0, 1, -1], [1, 2, 0]])
    assert_allclose(model.wald_test(rows[0]).df_denominator, dof(rows[0]))
    assert_allclose(model.wald_test(rows).df_denominator, min(map(dof, rows)))
    assert "hc3" in str(model.summary())


def test_wide_tables_keep_each_coefficients_own_degrees_of_freedom():
    X, y = skewed(400, 25)
    model, dof = (
        eiv.AdditiveEIVRegressor(x_error_variance=0.04).fit(X, y),
        literal(X, y, [0.04] * 25)[1],
    )
    assert_allclose(dof_of(model), list(map(dof, np.eye(26))))
    contrast = np.eye(26)[1] - np.eye(26)[2]
    assert_allclose(model.wald_test(contrast).df_denominator, dof(contrast), rtol=0.4)


@pytest.mark.parametrize("cov_type", ["robust", "hc3"])
@pytest.mark.parametrize(
    "model",
    [
        eiv.AdditiveEIVRegressor(x_error_variance=0.04),
        eiv.MultiplicativeEIVRegressor(noise_variance={0: 0.01}, x_error_variance={1: 0.04}),
        eiv.OrthogonalEIVRegressor(x_error_variance=0.04),
    ],
)
def test_long_tables_get_the_same_answer_in_any_threads(model, cov_type):
    X, y = skewed(400_000)
    model.set_params(cov_type=cov_type)
    general = clone(model).fit(X, y, np.ones(len(y)))
    for threads in 1, 2:
        with threadpool_limits(threads):
            assert_allclose(model.fit(X, y).covariance_, general.covariance_, rtol=1e-7)
        assert_allclose(dof_of(model), dof_of(general), rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        eiv.MultiplicativeEIVRegressor(),
        eiv.AdditiveEIVRegressor(),
        eiv.OrthogonalEIVRegressor(x_error_variance=0),
        eiv.BerksonPolynomialRegressor(degree=1, x_error_variance=0),
        eiv.YorkRegressor(),
        eiv.IntrinsicScatterRegressor(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_with_no_error_the_sandwiches_are_statsmodels(model):
    (X, y), groups = skewed(), np.arange(120) % 17
    ols = sm.OLS(y, sm.add_constant(X))
    model.set_params(cov_type="hc3").fit(X, y)
    assert_allclose(model.covariance_, ols.fit(cov_type="HC3").cov_params(), rtol=1e-6)
    expected = ols.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    model.set_params(cov_type="robust").fit(X, y, clusters=groups)
    assert_allclose(model.conf_int(), expected.conf_int(), rtol=1e-6)
    assert "17 clusters" in str(model.summary())


@tolerant
@sandwiches
def test_copies_in_one_cluster_add_nothing(case):
    X, y, errors = case.data()
    model, rows = case.build(1, 1).set_params(cov_type="hc3"), np.repeat(np.arange(400), 3)
    plain = answers(clone(model).set_params(cov_type="robust").fit(X, y, **errors))
    once = answers(model.fit(X, y, **errors))
    # The row with the largest count has much leverage, which is what hc3 is for.
    if not case.counts:
        assert_allclose(once, plain, rtol=0.12)
    copied = model.fit(X[rows], y[rows], clusters=rows, **{k: v[rows] for k, v in errors.items()})
    # Firth's penalty in the debiased classifier counts for less among three times the rows.
    if not (case.gold and case.classifier):
        assert_allclose(answers(copied), once, rtol=0.02)
    thrice = answers(copied)
    assert_allclose(
        answers(model.fit(X, y, np.full(400, 3), clusters=rows[::3], **errors)), thrice, rtol=1e-6
    )


def test_a_row_of_leverage_one_spoils_nothing():
    X, y = skewed()
    model = eiv.AdditiveEIVRegressor(x_error_variance={0: 0.04})
    rest = clone(model).fit(X[1:], y[1:])
    model.fit(np.column_stack([X, np.arange(120) == 0]), y)
    assert_allclose(model.conf_int()[:3], rest.conf_int(), atol=0.01)
    assert_allclose(
        model.coef_stderr_[2], np.std(y - model.predict(np.c_[X, np.arange(120) == 0])), rtol=0.15
    )
    new = model.predict_interval(np.pad(X, ((0, 0), (0, 1))), kind="observation")
    assert_allclose(new, rest.predict_interval(X, kind="observation"), atol=0.1)


@pytest.mark.parametrize("kind", [eiv.AdditiveEIVRegressor, eiv.YorkRegressor])
def test_dummies_of_the_clusters_themselves(kind):
    rng, groups = np.random.default_rng(0), np.arange(400) // 16
    X = np.column_stack([rng.normal(size=400), np.eye(25)[groups, 1:]])
    y = rng.normal(2 * X[:, 0])
    model = kind(cov_type="hc3").fit(X, y, clusters=groups)
    assert_allclose(model.coef_stderr_[1:], np.sqrt(2 / 16), rtol=0.35)
    with pytest.warns(IdentificationWarning, match="25 clusters for 26 parameters"):
        model.set_params(cov_type="robust").fit(X, y, clusters=groups)
    with pytest.raises(ValueError, match=r"singular.* clusters"):
        model.wald_test(np.eye(26)[2:4])


GROUPS = np.arange(400) % 23
SCHOOLS = [f"school {g}" for g in GROUPS]


@pytest.fixture(scope="module")
def clustered():
    """X, y, and the answers of the additive case with those groups as its clusters."""
    X, y, _ = CASES["additive"].data()
    return X, y, answers(CASES["additive"].fit(X, y, clusters=GROUPS))


def test_labels_may_be_of_any_type(clustered):
    X, y, expected = clustered
    for labels in (
        SCHOOLS,
        np.array(SCHOOLS),
        pd.Series(SCHOOLS, dtype="category"),
        pl.Series(SCHOOLS),
        np.datetime64("2020-01-01") + GROUPS,
        GROUPS + 2**60,
        [(g, "a") for g in GROUPS],
    ):
        assert_allclose(answers(CASES["additive"].fit(X, y, clusters=labels)), expected)


def test_clusters_may_span_dask_partitions(clustered):
    X, y, expected = clustered
    table = pd.DataFrame(X, columns=NAMES).assign(y=y, school=SCHOOLS)
    frame = dd.from_pandas(table, npartitions=5)
    with dask.config.set(scheduler="synchronous"):
        model = CASES["additive"].fit(frame[NAMES], frame.y, clusters=frame.school)
        assert_allclose(answers(model), expected)


def test_clusters_may_span_chunks_if_every_chunk_has_labels(clustered):
    X, y, expected = clustered
    chunks = [
        (X[part], y[part], {"clusters": SCHOOLS[part]}) for part in (slice(150), slice(150, None))
    ]
    model = CASES["additive"].build(1, 1).partial_fit(*chunks[0][:2]).partial_fit(*chunks[1][:2])
    assert_allclose(answers(model.compute_covariance(chunks)), expected)
    with pytest.raises(ValueError, match="with every chunk"):
        model.compute_covariance([chunks[0], chunks[1][:2]])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a"] * 120, "one label for all"),
        ([None, *"ab" * 59, "c"], "1 missing label.*row 0"),
        (np.r_[np.arange(119), np.nan], "missing label.*row 119"),
        (pd.Series([*range(119), pd.NA], dtype="Int64"), "missing label"),
        (np.arange(100), "X has 120 rows, clusters has 100"),
        (np.ones((120, 2)), "one label for each row"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        eiv.AdditiveEIVRegressor().fit(*skewed(), clusters=labels)
    with pytest.raises(ValueError, match=message):
        bootstrap(LinearRegression(), *skewed(), clusters=labels)


def test_very_few_clusters():
    with pytest.warns(IdentificationWarning, match="only 4 clusters"):
        eiv.AdditiveEIVRegressor().fit(*skewed(), clusters=np.arange(120) % 4)


def grouped(seed):
    rng, groups = np.random.default_rng(seed), np.arange(600) // 20
    true = rng.normal(size=30)
    return rng.normal(true, 0.4)[groups, None], rng.normal(2 * true[groups], 2), groups


@tolerant
def test_one_reading_for_each_group():
    model, covered = eiv.AdditiveEIVRegressor(x_error_variance=0.16), []
    for seed in range(300):
        X, y, groups = grouped(seed)
        lower, upper = model.fit(X, y, clusters=groups).conf_int()[1]
        covered.append(lower < 2 < upper)
    assert 0.92 < np.mean(covered) < 0.99
    resampled = bootstrap(model, X, y, clusters=groups, n_resamples=200, random_state=0)
    assert_allclose(resampled.stderr[1], model.coef_stderr_[0], rtol=0.25)


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_many_dummies(kind):
    rng, n = np.random.default_rng(0), 1200
    true, dummies = rng.normal(4, 1, n), 1.0 * (np.arange(n)[:, None] // 4 == np.arange(1, n // 4))
    reading = true * rng.normal(1, 0.1, n) if kind == "multiplicative" else rng.normal(true, 0.4)
    X, y = np.column_stack([reading, dummies]), rng.normal(2 * true)
    model = (
        eiv.MultiplicativeEIVRegressor(noise_variance={0: 0.01})
        if kind == "multiplicative"
        else eiv.AdditiveEIVRegressor(x_error_variance={0: 0.16})
    )
    with pytest.warns(ErrorModelWarning, match="dof_correction=True.* 'x0'"):
        plain = model.fit(X, y).coef_[0]
    lower, upper = model.set_params(dof_correction=True).fit(X, y).conf_int()[1]
    assert lower < 2 < upper
    assert plain - model.coef_[0] > model.coef_stderr_[0] / 2
    if kind == "additive":
        w = reading - np.repeat(reading.reshape(-1, 4).mean(axis=1), 4)
        assert_allclose(model.coef_[0], w @ y / (w @ w - (n - n // 4) * 0.16))


def test_the_scatter_model_points_to_dof_correction():
    rng, dummies = np.random.default_rng(0), np.eye(60)[np.arange(240) // 4, 1:]
    true = rng.normal(size=240)
    X, y = np.column_stack([rng.normal(true, 0.45), dummies]), rng.normal(2 * true, 1.2)
    with pytest.warns(ErrorModelWarning, match=r"AdditiveEIVRegressor\(dof_correction=True"):
        eiv.IntrinsicScatterRegressor(x_error_variance={0: 0.2}).fit(X, y)


def test_dof_correction_of_a_curve_counts_its_exact_terms():
    X, y = skewed(200)
    fits = [
        eiv.AdditiveEIVRegressor(x_error_variance={0: 0.02}, degree=2, dof_correction=flag).fit(
            X, y
        )
        for flag in (False, True)
    ]
    assert_allclose(fits[1].x_error_variance_, fits[0].x_error_variance_ * (200 - 3) / 200)


def test_an_estimated_error_widens_the_interval_of_a_new_row():
    X, y = eiv.datasets.make_additive(20_000, coef=[2.0], x_error_variance=0.5, random_state=0)
    widths = [
        np.ptp(
            eiv.AdditiveEIVRegressor(x_error_variance=0.5, error_dof=dof)
            .fit(X, y)
            .predict_interval([[0.0]], kind="observation")
        )
        for dof in (None, 1e9, 20)
    ]
    assert_allclose(widths[0], widths[1], rtol=1e-6)
    assert widths[2] > 1.1 * widths[0]
