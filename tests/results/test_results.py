"""How results are laid out."""

import re

import numpy as np
import pandas as pd

import sklearn_eiv as eiv
from sklearn_eiv.inference import bootstrap


def wide_summary():
    rng, scales = np.random.default_rng(0), np.logspace(-3, 3, 100)
    X = rng.normal(size=(300, 100))
    names = [f"columntransformer__onehotencoder__a_long_name_{j}" for j in range(100)]
    y = rng.normal(50 * X[:, 0])
    return eiv.AdditiveEIVRegressor().fit(pd.DataFrame(X * scales, columns=names), y).summary()


def test_a_hundred_terms_line_up_and_keep_their_digits():
    summary = wide_summary()
    lines = str(summary).splitlines()
    rows = [line for line in lines if line.startswith(("intercept", "columntran"))]
    assert len(rows) == 101 and max(map(len, lines)) <= 120
    assert sum("corrected" in line for line in lines) == 5
    assert len({row.split()[0] for row in rows}) == 101
    points = [{m.end() for m in re.finditer(r"\d\.", row)} for row in rows]
    assert len(set().union(*points)) == 6
    printed = np.array([row.split()[2] for row in rows], float)
    assert (np.abs(printed - summary.coef) < 0.06 * summary.stderr).all()


def test_no_p_value_is_printed_as_zero():
    X = np.c_[1.0:40]
    model = eiv.YorkRegressor(y_error_variance=1e-4).fit(X, X[:, 0] ** 2)
    assert model.pvalue_ == 0 and not model.summary().pvalue.any()
    assert str(model.summary()).count("<0.001") == 3
    assert "p for lack of fit: <0.001" in str(model.summary()) and "(p < 0.001)" in " ".join(
        str(model.summary()).split()
    )
    assert "&lt;0.001" in model.summary()._repr_html_()


def test_a_precise_fit_far_from_zero_shows_its_error():
    x = np.c_[0.0:50]
    y = np.random.default_rng(0).normal(2459000 + 1e-12 * x[:, 0], 1e-3)
    model = eiv.AdditiveEIVRegressor().fit(x, y)
    for report in model.summary(), bootstrap(model, x, y, n_resamples=20, random_state=0):
        (row,) = (line for line in str(report).splitlines() if line.startswith("intercept"))
        assert re.search(r"24\d{5}\.\d{5} +0\.000\d\d ", row)


def test_odds_name_their_class_and_long_labels_stay_whole():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(100, 2)), columns=[f"{'a' * 30}{j}{'z' * 30}" for j in (1, 2)]
    )
    text = str(eiv.LogisticEIVClassifier().fit(X, rng.choice(["no", "yes"], 100)).summary())
    assert "Odds: of yes against no" in text and f"\n{X.columns[1]}\n" in text
    assert max(map(len, text.splitlines())) < 90
