import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from cases import CASES, NAMES, answers
from designs.proxies import PROXIES, draw
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from sklearn.compose import make_column_transformer
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler, StandardScaler
from support import assert_calibrated, covers, params, stderrs, with_ones

from sklearn_eiv import ProxyEIVClassifier, ProxyEIVRegressor
from sklearn_eiv.exceptions import (
    ErrorModelWarning,
    IdentificationWarning,
    InputWarning,
    PreprocessingWarning,
)

by_chance = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
both = pytest.mark.parametrize("method", ["debiased", "calibration"])


def first(true, m, columns=1):
    gold = np.full(true.shape, np.nan)
    gold[:m, :columns] = true[:m, :columns]
    return gold


def framed():
    X, y, gold = CASES["proxy"].data()
    return pd.DataFrame(X, columns=NAMES), y, pd.DataFrame({"dose": gold["x_true"][:, 0]})


@pytest.mark.parametrize("name", ["vat_validation", "bloodpressure_replicates"])
def test_calibration_reproduces_mecor(name):
    case, table = load_case(name)
    X, y = xy(case, table)
    if "vat" in table:
        given = {"x_true": table["vat"].rename("wc")}
    else:
        given = {"x_repeat": table[case["errors"]["replicates"][1:]].mean(axis=1).to_frame("sbp30")}
    model = ProxyEIVRegressor(method="calibration", cov_type="delta").fit(X, y, **given)
    check(case, params=params(model), se_delta=stderrs(model))
    assert_allclose(
        stderrs(model.set_params(cov_type="auto").fit(X, y, **given)),
        case["expected"]["se_delta"],
        rtol=0.15,
    )


def test_second_readings_in_all_rows_give_the_instrumental_fit():
    true, X, y = draw("Biased and rescaled", rng := np.random.default_rng(0))
    repeat = first(true + rng.normal(size=true.shape), len(y))
    model = ProxyEIVRegressor(cov_type="robust").fit(X, y, x_repeat=repeat)
    Z, W = with_ones(X), with_ones(np.where(np.isnan(repeat), X, repeat))
    coef = np.linalg.solve(Z.T @ W, Z.T @ y)
    influence = np.linalg.solve(Z.T @ W, Z.T * (y - W @ coef))
    assert_allclose(params(model), coef)
    assert_allclose(model.covariance_, influence @ influence.T * 5000 / 4997, rtol=1e-7)


def test_with_many_gold_rows_it_is_the_formula_of_chen_and_chen():
    true, X, y = draw("Error correlated with the residual", np.random.default_rng(0))

    def fit(X, y):
        found = sm.OLS(y, with_ones(X)).fit()
        return found.params, with_ones(X) @ found.normalized_cov_params * found.resid[:, None]

    (g, a), (v, b), (r, c) = (
        fit(true[:1500], y[:1500]),
        fit(X[:1500], y[:1500]),
        fit(X[1500:], y[1500:]),
    )
    gain = a.T @ b @ np.linalg.inv(b.T @ b + c.T @ c)
    stderr = np.sqrt(np.diag(a.T @ a - gain @ b.T @ a))
    model = ProxyEIVRegressor().fit(X, y, x_true=first(true, 1500))
    assert (np.abs(params(model) - g - gain @ (r - v)) < 0.2 * stderr).all()
    assert_allclose(stderrs(model), stderr, rtol=0.05)


@by_chance
@pytest.mark.parametrize("name", PROXIES)
def test_the_debiased_fit_covers_and_beats_the_gold_rows(name):
    rng, limits, errors = np.random.default_rng(0), [], []
    for _ in range(100):
        true, X, y = (own[:1500] for own in draw(name, rng))
        model = ProxyEIVRegressor().fit(X, y, x_true=first(true, 100))
        limits.append(model.conf_int()[1])
        errors.append(
            [model.coef_[0], np.linalg.lstsq(with_ones(true[:100]), y[:100], rcond=None)[0][1]]
        )
    assert_calibrated(limits, 1)
    ours, gold = np.sqrt(np.mean((np.array(errors) - 1) ** 2, axis=0))
    assert ours < (1.05 if "useless" in name else 0.85) * gold


@by_chance
@both
def test_two_proxies_clusters_and_survey_weights(method):
    rng, limits, groups = np.random.default_rng(0), [], np.arange(1200) // 6
    for _ in range(100):
        true = rng.normal(size=(1200, 3)) + rng.normal(size=(200, 3))[groups]
        true[:, 1] = true[:, 1] > 0
        X = true + np.outer(rng.normal(size=200)[groups], [1, 0, 0])
        X[:, 1] = np.where(rng.random(1200) < 0.1, 1 - true[:, 1], true[:, 1])
        y = true @ [1, 2, -1] + rng.normal(size=200)[groups] + rng.normal(size=1200)
        model = ProxyEIVRegressor(method=method, weight_type="sampling")
        model.fit(X, y, rng.uniform(1, 4, 1200), x_true=first(true, 360, 2), clusters=groups)
        limits.append(model.conf_int())
    assert_calibrated(limits, [0, 1, 2, -1])


@by_chance
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_debiased_classifier_covers(n_classes):
    rng, limits, bands = np.random.default_rng(0), [], []
    truth = np.array([[0.2, 0.4, -0.2], [-0.2, -0.4, 0.5], [0, 0, -0.3]])[:n_classes]
    truth = truth - truth.mean(axis=0)
    for _ in range(60):
        true = rng.normal(size=(1500, 2))
        y = np.array(list("abc"))[
            (with_ones(true) @ truth.T + rng.gumbel(size=(1500, n_classes))).argmax(axis=1)
        ]
        X = true + np.outer(rng.normal(0, 0.6, 1500) + (y == "a"), [1, 0])
        model = ProxyEIVClassifier().fit(X, y, x_true=first(true, 250))
        limits.append(model.conf_int())
        bands.append(model.predict_interval([[1, 1]])[0])
    chance = np.exp(truth.sum(axis=1)) / np.exp(truth.sum(axis=1)).sum()
    assert_calibrated(limits, truth if n_classes > 2 else truth[1] - truth[0])
    assert_calibrated(bands, chance if n_classes > 2 else chance[1])


@by_chance
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_sandwich_of_logistic_calibration_is_the_rows_influence(n_classes):
    """Against derivatives in each row's weight, since its intervals miss by the method's bias."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=(60, 3))
    y = (true @ rng.normal(0, 0.5, (3, n_classes)) + rng.gumbel(size=(60, n_classes))).argmax(
        axis=1
    )
    X, gold = true + rng.normal(0, 0.3, (60, 3)) * [1, 1, 0], first(true, 40, 2)
    gold[:5, 1] = np.nan
    model = ProxyEIVClassifier(method="calibration", cov_type="robust")
    fits = [params(model.fit(X, y, w, x_true=gold)).ravel() for w in 1 + 1e-6 * np.eye(61, 60)]
    influence = (np.array(fits[:-1]) - fits[-1]) / 1e-6
    assert_allclose(model.covariance_, influence.T @ influence, atol=1e-5)


def test_with_neither_or_all_gold_it_is_least_squares():
    X, y, _ = CASES["proxy"].data()
    groups = np.arange(400) % 17
    for options, fit, peer in [
        ({}, {}, {"cov_type": "HC3"}),
        ({"cov_type": "robust"}, {}, {"cov_type": "HC1"}),
        (
            {"cov_type": "robust"},
            {"clusters": groups},
            {"cov_type": "cluster", "cov_kwds": {"groups": groups}},
        ),
    ]:
        model = ProxyEIVRegressor(**options).fit(X, y, **fit)
        expected = sm.OLS(y, with_ones(X)).fit(**peer)
        assert_allclose(answers(model), [expected.params, expected.bse])
        assert model.method_ == "plain"
        assert_allclose(
            answers(model.fit(X * [-3, 1, 1], y, x_true=first(X, 400), **fit)),
            [expected.params, expected.bse],
        )


def test_without_gold_the_classifier_is_logistic_regression():
    X, y, _ = CASES["proxy"].data()
    expected = sm.Logit(y > 3, with_ones(X)).fit(cov_type="HC0", disp=False)
    model = ProxyEIVClassifier(cov_type="robust").fit(X, y > 3)
    assert_allclose(model.conf_int(), expected.conf_int(), rtol=1e-6)


def test_observed_rows_get_the_intervals_of_least_squares():
    X, y, gold = CASES["proxy"].data()
    Z = with_ones(X)
    model = ProxyEIVRegressor(predict_from="observed").fit(X, y, **gold)
    expected = sm.OLS(y, Z).fit(cov_type="HC1", use_t=True).get_prediction(Z)
    assert_allclose(model.predict_interval(X), expected.conf_int())


@both
def test_new_readings_are_covered_from_true_and_noisy_rows(method):
    true, X, y = draw("Additive error", np.random.default_rng(0))
    given = {"x_true": first(true, 1000)}
    if method == "calibration":
        given = {"x_repeat": first(np.random.default_rng(1).normal(true, 0.7), 5000)}
    model = ProxyEIVRegressor().fit(X, y, **given)
    assert_allclose(model.latent_covariance_, np.eye(2), atol=0.1)
    for rows, std in (true, 0), (X, [0.7, 0]):
        limits = model.predict_interval(rows, kind="observation", x_error_std=std)
        assert 0.93 < covers(limits, y).mean() < 0.97


@both
def test_gold_rows_that_are_not_a_random_sample(method):
    true, X, y = draw("Additive error", rng := np.random.default_rng(0))
    for chosen, message in (
        (y, "in y"),
        (X[:, 1], "column 'x1'"),
        (np.abs(X[:, 0]), "spread of column 'x0'"),
    ):
        order = np.argsort(rng.normal(chosen, chosen.std()))[::-1]
        with pytest.warns(ErrorModelWarning) as caught:
            ProxyEIVRegressor(method=method).fit(X[order], y[order], x_true=first(true[order], 200))
        assert message in str(caught[0].message) and "random sample" in str(caught[0].message)


def test_calibration_warns_when_its_assumptions_fail():
    model, rng = ProxyEIVRegressor(method="calibration"), np.random.default_rng(0)
    for name, kind, message in [
        ("Error correlated with the residual", ErrorModelWarning, "related to y"),
        ("A useless proxy", IdentificationWarning, "hardly predicts"),
    ]:
        true, X, y = draw(name, rng)
        with pytest.warns(kind, match=message):
            model.fit(X, y, x_true=first(true, 500))


def test_a_category_with_no_gold_row_loses_only_its_own_interval():
    true, X, y = draw("Additive error", np.random.default_rng(0), classes=True)
    rare = np.column_stack([np.arange(5000) % 100 == 0, np.arange(5000) > 4950])
    true, X = np.hstack([true, rare]), np.hstack([X, rare])
    with pytest.warns(IdentificationWarning, match="'x3' are constant"):
        model = ProxyEIVClassifier().fit(X, y, x_true=first(true, 200))
    assert covers(model.conf_int()[:4], [0, 1, 0.5, 0]).all() and np.isnan(model.coef_stderr_[0, 3])


def test_partly_checked_rows_are_counted():
    true, X, y = draw("Additive error", np.random.default_rng(0), classes=True)
    gold = first(true + 0.01, 200, 2)
    gold[150:, 1] = np.nan
    with pytest.warns(InputWarning, match="50 row"):
        ProxyEIVClassifier().fit(X, y, x_true=gold)


def test_separated_classes_are_named():
    X, y, _ = CASES["proxy classifier"].data()
    rare = (y == 1) & (np.arange(400) < 20)
    with pytest.warns(IdentificationWarning, match="separated by 'x3',"):
        model = ProxyEIVClassifier().fit(np.column_stack([X, rare]), y)
    assert_allclose(
        model.coef_stderr_[0, :3],
        ProxyEIVClassifier().fit(X[~rare], y[~rare]).coef_stderr_[0],
        rtol=1e-3,
    )
    assert np.isnan(model.coef_stderr_[0, 3])


def test_bad_references():
    X, y, gold = framed()
    for given, message in [
        ({"x_true": gold, "x_repeat": gold}, "x_true and x_repeat"),
        ({"x_true": gold.where(gold.index.to_series() < 15, axis=0)}, "Too few rows of x_true"),
        ({"x_repeat": gold.where(gold.index.to_series() < 15, axis=0)}, "Too few rows of x_repeat"),
        ({"x_true": gold * np.nan}, "Too few"),
        ({"x_true": gold.rename(columns={"dose": "dosage"})}, "'dosage', which X lacks"),
        ({"x_true": gold.dropna()}, "reindex"),
        ({"x_true": gold[::-1]}, "indexes"),
        ({"x_true": gold.to_numpy()}, r"shape \(400, 3\)"),
        ({"x_true": dict(gold)}, "not a dict"),
        ({"x_true": gold * np.inf}, "infinity in column 'dose'"),
        ({"x_true": gold * 0}, "one value"),
        ({"x_true": gold.assign(dose="high")}, "text"),
    ]:
        with pytest.raises(ValueError, match=message):
            ProxyEIVRegressor().fit(X, y, **given)
    with pytest.raises(ValueError, match="needs true values"):
        ProxyEIVRegressor(method="debiased").fit(X, y, x_repeat=gold)
    with pytest.raises(ValueError, match="no gold row"):
        ProxyEIVClassifier().fit(X, np.where(X.index % 3 == 1, 2, y > 3), x_true=gold)
    with pytest.raises(ValueError, match="one class"):
        ProxyEIVClassifier().fit(X, y > -100, x_true=gold)


@pytest.mark.parametrize("scaler", [StandardScaler(), RobustScaler()], ids=repr)
@pytest.mark.parametrize("labels", [False, True])
def test_a_scaler_in_front(scaler, labels):
    X, y, gold = framed()
    if labels:
        X["dose"], gold = 1.0 * (X["dose"] > 2), (gold > 2).where(gold.notna()).astype("boolean")
    pipeline = make_pipeline(scaler, ProxyEIVRegressor()).set_output(transform="pandas")
    with pytest.warns(PreprocessingWarning, match="'dose' looks"):
        pipeline.fit(X, y, proxyeivregressor__x_true=gold)
    others = make_column_transformer(
        (scaler, ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(others, ProxyEIVRegressor()).set_output(transform="pandas")
    pipeline.fit(X, y, proxyeivregressor__x_true=gold)
    assert_allclose(pipeline.predict(X), ProxyEIVRegressor().fit(X, y, x_true=gold).predict(X))


@pytest.mark.parametrize("routing", [False, True])
def test_gold_values_are_sliced_with_their_rows(routing):
    X, y, gold = framed()
    with sklearn.config_context(enable_metadata_routing=routing):
        fits = cross_validate(
            ProxyEIVRegressor(), X, y, cv=3, params={"x_true": gold}, return_estimator=True
        )
    for fitted, (rows, _) in zip(fits["estimator"], KFold(3).split(X), strict=True):
        direct = ProxyEIVRegressor().fit(X.iloc[rows], y[rows], x_true=gold.iloc[rows])
        assert_allclose(answers(fitted), answers(direct))


def test_few_clusters_are_not_fitted_away():
    true, X, y = draw("Additive error", np.random.default_rng(0), extra=10)
    plain = ProxyEIVRegressor().fit(X, y, x_true=first(true, 600))
    model = ProxyEIVRegressor().fit(X, y, x_true=first(true, 600), clusters=np.arange(5000) % 11)
    assert_allclose(model.coef_, plain.coef_)
    assert 0.8 < np.mean(model.coef_stderr_ / plain.coef_stderr_) < 1.25


def test_gold_values_that_are_filled_or_misplaced_are_warned_of():
    true, X, y = draw("Additive error", np.random.default_rng(0), extra=0)
    gold = first(true, 500)
    for given, message in [
        (np.nan_to_num(gold), "90% of them are 0"),
        (np.where(np.isnan(gold), X, gold), "copy the reading"),
        (first(true[::-1], 500), "wrong rows"),
    ]:
        with pytest.warns(InputWarning, match=message):
            ProxyEIVRegressor().fit(X, y, x_true=given)


@pytest.fixture(scope="module")
def flipped_labels():
    """A true label, a reading of it, y, and a second reading. Each reading has 10% flipped."""
    rng = np.random.default_rng(0)
    draw("Additive error", rng, extra=0)  # the labels are the second table of this stream
    true, X, y = draw("A label, 10% flipped", rng, extra=0)
    return true, X, y, np.abs(true - (rng.random(true.shape) < 0.1))


def test_second_readings_of_a_label_are_warned_of(flipped_labels):
    _, X, y, repeat = flipped_labels
    with pytest.warns(ErrorModelWarning, match="Labels need x_true"):
        ProxyEIVRegressor().fit(X, y, x_repeat=repeat)


def test_few_gold_rows_of_a_labels_rarer_value_are_warned_of(flipped_labels):
    true, X, y, _ = flipped_labels
    with pytest.warns(IdentificationWarning, match="rarer value|hardly") as caught:
        ProxyEIVRegressor(method="calibration").fit(X, y, x_true=first(true, 16))
    assert "rarer value" in str(caught[0].message)
