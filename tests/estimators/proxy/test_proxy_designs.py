"""A noisy y, unequal chances of being checked, rare mistakes and one-hot categories."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from cases import answers
from numpy.testing import assert_allclose
from reference import load_table
from sklearn.model_selection import KFold, cross_validate
from support import assert_calibrated, coverage_slack, covers, params, with_ones

from sklearn_eiv import ProxyEIVClassifier, ProxyEIVRegressor
from sklearn_eiv.exceptions import ErrorModelWarning, InputWarning

by_chance = pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.ErrorModelWarning")
both = pytest.mark.parametrize("method", ["debiased", "calibration"])


def noisy_outcome(rng, n=1500):
    """X, a shrunken and biased reading of y, and y, whose parameters are 0, 1 and 0.5."""
    X = rng.normal(size=(n, 2))
    y = X @ [1, 0.5] + rng.normal(size=n)
    return X, 1 + 0.7 * y + 0.2 * X[:, 1] + rng.normal(0, 0.3, n), y


def only(values, checked):
    return np.where(checked[:, None] if values.ndim == 2 else checked, values, np.nan)


@by_chance
def test_a_noisy_y_covers_and_beats_the_gold_rows():
    rng, limits, errors = np.random.default_rng(0), [], []
    for _ in range(100):
        X, recorded, y = noisy_outcome(rng)
        model = ProxyEIVRegressor().fit(X, recorded, y_true=only(y, np.arange(1500) < 150))
        limits.append(model.conf_int())
        errors.append([model.coef_[0] - 1, sm.OLS(y[:150], with_ones(X[:150])).fit().params[1] - 1])
    assert_calibrated(limits, [0, 1, 0.5])
    ours, gold_rows = np.sqrt(np.mean(np.square(errors), axis=0))
    assert ours < 0.7 * gold_rows


@by_chance
def test_a_noisy_y_beside_a_noisy_x_covers():
    rng, limits, checked = np.random.default_rng(0), [], np.arange(1500) < 200
    for _ in range(100):
        true, recorded, y = noisy_outcome(rng)
        X = true + np.outer(rng.normal(0.3 * (recorded - y), 0.6), [1, 0])
        gold = {"x_true": only(true, checked), "y_true": only(y, checked)}
        limits.append(ProxyEIVRegressor().fit(X, recorded, **gold).conf_int())
    assert_calibrated(limits, [0, 1, 0.5])


@by_chance
def test_a_models_text_labels_as_y_cover():
    rng, limits = np.random.default_rng(0), []
    for _ in range(60):
        X = rng.normal(size=(1500, 1))
        latent = X[:, 0] + rng.logistic(size=1500)
        y, recorded = (np.where(v > 0, "yes", "no") for v in (latent, rng.normal(latent + X[:, 0])))
        y_true = pd.Series(y).where(np.arange(1500) < 250)
        limits.append(ProxyEIVClassifier().fit(X, recorded, y_true=y_true).conf_int())
    assert_calibrated(limits, [0, 1])


@by_chance
def test_self_reported_bmi_as_y_covers():
    table, limits = load_table("nhanes_body"), []
    columns = ["waist", "age", "male"]
    truth = sm.OLS(table["bmi_gold"], with_ones(table[columns])).fit().params.iloc[1]
    for seed in range(100):
        rows = table.sample(2000, replace=True, random_state=seed, ignore_index=True)
        model = ProxyEIVRegressor().fit(
            rows[columns], rows["bmi"], y_true=rows["bmi_gold"][:300].reindex(rows.index)
        )
        limits.append(model.conf_int()[1])
    assert_calibrated(limits, truth)


def test_gold_y_in_every_row_gives_least_squares():
    X, recorded, y = noisy_outcome(np.random.default_rng(0))
    expected = sm.OLS(y, with_ones(X)).fit(cov_type="HC3")
    model = ProxyEIVRegressor().fit(X, recorded, y_true=y)
    assert_allclose(answers(model), [expected.params, expected.bse])


def unequally_checked(rng, n=2000):
    """Rows with a high y are checked five times as often."""
    true = rng.normal(size=(n, 2))
    y = true @ [1, 0.5] + rng.normal(size=n)
    probability = np.where(y > 1, 0.4, 0.08)
    X = true + np.outer(rng.normal(0, 0.7, n), [1, 0])
    return X, y, only(true, rng.random(n) < probability), probability


@by_chance
@both
def test_unequal_checking_covers(method):
    rng, limits = np.random.default_rng(0), []
    for _ in range(100):
        X, y, gold, probability = unequally_checked(rng)
        model = ProxyEIVRegressor(method=method).fit(
            X, y, x_true=gold, gold_probability=probability
        )
        limits.append(model.conf_int())
    assert_calibrated(limits, [0, 1, 0.5])


def test_unequal_checking_is_warned_of_unless_it_is_stated_rightly():
    X, y, gold, probability = unequally_checked(np.random.default_rng(0))
    assert not ProxyEIVRegressor().fit(X, y, x_true=gold, gold_probability=probability).warnings_
    with pytest.warns(ErrorModelWarning, match="give a proxy estimator gold_probability"):
        ProxyEIVRegressor().fit(X, y, x_true=gold)
    with pytest.warns(ErrorModelWarning, match="what gold_probability implies"):
        ProxyEIVRegressor().fit(X, y, x_true=gold, gold_probability=0.48 - probability)


@both
def test_equal_probabilities_change_nothing(method):
    rng = np.random.default_rng(0)
    true, _, y = noisy_outcome(rng)
    X, gold = rng.normal(true, [0.7, 0]), only(true, np.arange(1500) < 200)
    model = ProxyEIVRegressor(method=method)
    expected = answers(model.fit(X, y, x_true=gold))
    assert_allclose(
        answers(model.fit(X, y, x_true=gold, gold_probability=np.full(1500, 0.1))), expected
    )


@by_chance
@both
def test_counts_equal_repeated_rows_under_unequal_checking(method):
    X, y, gold, probability = unequally_checked(rng := np.random.default_rng(0))
    counts = rng.integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    model = ProxyEIVRegressor(method=method)
    weighted = answers(model.fit(X, y, counts, x_true=gold, gold_probability=probability))
    model.fit(X[rows], y[rows], x_true=gold[rows], gold_probability=probability[rows])
    assert_allclose(answers(model), weighted, rtol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_gold_y_and_probabilities_are_sliced_with_their_rows(routing):
    X, recorded, y = noisy_outcome(rng := np.random.default_rng(0))
    probability = rng.uniform(0.1, 0.4, 1500)
    given = {"y_true": only(y, rng.random(1500) < probability), "gold_probability": probability}
    with sklearn.config_context(enable_metadata_routing=routing):
        fits = cross_validate(
            ProxyEIVRegressor(), X, recorded, cv=3, params=given, return_estimator=True
        )
    for fitted, (rows, _) in zip(fits["estimator"], KFold(3).split(X), strict=True):
        direct = ProxyEIVRegressor().fit(
            X[rows], recorded[rows], **{k: v[rows] for k, v in given.items()}
        )
        assert_allclose(answers(fitted), answers(direct))


def bad_arguments():
    y = pd.Series(noisy_outcome(np.random.default_rng(0))[2])
    gold, chance = y.where(y.index < 100), np.full(1500, 0.1)
    yield {"y_true": gold.dropna()}, "reindex"
    yield {"y_true": gold[::-1]}, "indexes"
    yield {"y_true": gold.where(y.index < 5)}, "Too few rows of y_true"
    yield {"y_true": gold * np.nan}, "Too few rows of y_true"
    yield {"y_true": gold * np.inf}, "y_true contains infinity"
    yield {"y_true": gold.map("{:.1f} kg".format)}, "y_true holds text"
    yield {"y_true": gold, "x_repeat": np.ones((1500, 2))}, "needs method='debiased'"
    yield {"gold_probability": chance}, "without x_true"
    for value in 0, 1.5, -0.1, np.nan:
        yield (
            {"y_true": gold, "gold_probability": np.append(chance[1:], value)},
            r"\(0, 1\].*row 1499",
        )
    yield {"y_true": gold, "gold_probability": chance[:100]}, "gold_probability has shape"


@pytest.mark.parametrize(("given", "message"), list(bad_arguments()))
def test_bad_arguments_are_refused_and_leave_the_fit(given, message):
    X, recorded, _ = noisy_outcome(np.random.default_rng(0))
    model = ProxyEIVRegressor().fit(pd.DataFrame(X), recorded)
    before = params(model)
    with pytest.raises(ValueError, match=message):
        model.fit(pd.DataFrame(X), recorded, **given)
    assert_allclose(params(model), before)


def test_a_gold_label_that_y_lacks_is_refused():
    X, recorded, y = noisy_outcome(np.random.default_rng(0))
    with pytest.raises(ValueError, match="'Yes', which y lacks"):
        ProxyEIVClassifier().fit(
            X, np.where(recorded > 0, "yes", "no"), y_true=np.where(y > 0, "Yes", "no")
        )


def test_gold_y_that_was_filled_in_is_warned_of():
    X, recorded, y = noisy_outcome(np.random.default_rng(0))
    with pytest.warns(InputWarning, match="y_true has a value in every row"):
        ProxyEIVRegressor().fit(X, recorded, y_true=np.where(np.arange(1500) < 200, y, recorded))


def seldom_flipped(rng, rate, n=5000):
    true = np.column_stack([rng.random((n, 2)) < 0.4, rng.normal(size=n)])
    X = np.abs(true - (rng.random(true.shape) < [*rate, 0]))
    X[:, 2] = true[:, 2]
    return X, true @ [1, 1, 0.5] + rng.normal(size=n), true


@by_chance
@pytest.mark.filterwarnings("ignore:X hardly predicts x_true in column .x1.")
@both
@pytest.mark.parametrize("other_rate", [None, 0.2], ids=["alone", "beside a worse label"])
def test_rare_mistakes_cover_though_the_gold_rows_may_show_none(method, other_rate):
    rng, limits, gold_widths = np.random.default_rng(0), [], []
    for _ in range(100):
        X, y, true = seldom_flipped(rng, [0.02, other_rate or 0])
        gold = np.full(X.shape, np.nan)
        gold[:50, : 2 if other_rate else 1] = true[:50, : 2 if other_rate else 1]
        limits.append(ProxyEIVRegressor(method=method).fit(X, y, x_true=gold).conf_int()[1])
        gold_widths.append(np.ptp(sm.OLS(y[:50], with_ones(true[:50])).fit().conf_int()[1]))
    assert covers(np.array(limits), 1).mean() >= 0.95 - coverage_slack(0.95, 100) / 2
    assert np.ptp(limits, axis=1).mean() < 0.85 * np.mean(gold_widths)


@both
@pytest.mark.parametrize("kind", [ProxyEIVRegressor, ProxyEIVClassifier])
@pytest.mark.parametrize("share_wrong", [0.01, 0.3])
@pytest.mark.parametrize("dropped", [0, 2])
def test_all_one_hot_columns_give_the_contrasts_of_one_dropped(method, kind, share_wrong, dropped):
    rng = np.random.default_rng(0)
    level, age = rng.integers(3, size=3000), rng.normal(size=3000)
    predicted = np.where(rng.random(3000) < share_wrong, rng.integers(3, size=3000), level)
    y = level + age + rng.logistic(size=3000)
    y = y > 1 if kind is ProxyEIVClassifier else y
    X = np.column_stack([np.eye(3)[predicted], age])
    gold = only(np.column_stack([np.eye(3)[level], age * np.nan]), np.arange(3000) < 400)
    whole = kind(method=method).fit(X, y, x_true=gold)
    reduced = kind(method=method).fit(
        np.delete(X, dropped, 1), y, x_true=np.delete(gold, dropped, 1)
    )
    contrasts = np.delete(whole.coef_.ravel()[:3] - whole.coef_.flat[dropped], dropped)
    assert_allclose(contrasts, reduced.coef_.ravel()[:2], rtol=1e-6)
    restriction = np.zeros(5)
    restriction[[2, 1 + dropped]] = 1, -1
    same = np.eye(4)[1 if dropped == 0 else 2]
    assert_allclose(
        whole.wald_test(restriction).statistic, reduced.wald_test(same).statistic, rtol=1e-6
    )
