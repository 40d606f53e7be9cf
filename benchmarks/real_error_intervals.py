"""Intervals where the error is real: a noisy y, unequal checking, and a measured variance.

Usage: python benchmarks/real_error_intervals.py [runs] [outcomes | unequal | rare | measured ...]

Each run draws up to 2,000 rows with replacement, and checks 15% of them, or at least 40. The truth
is the fit to the whole table's gold values. With the ppi-python package it is compared too.
"""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from real_error_tables import REFERENCE, TASKS, available_tasks, load_table, load_task

import sklearn_eiv as eiv
from sklearn_eiv.noise import from_validation

HAS_PEER = find_spec("ppi_py") is not None

# The table, the noisy outcome, and the predictors. The first one's coefficient is studied.
OUTCOMES = {
    "bmi": ("nhanes_body", "bmi", ["waist", "age", "male"]),
    "co": ("air", "co", ["no2", "temp", "humidity"]),
    "tmax": ("seoul", "tmax", ["night_min", "solar"]),
    "county (logistic)": ("panchen", "county", ["connected", "prevalence"]),
    "county, in a group of 23 rows (logistic)": ("panchen", "county", ["group_issue", "connected"]),
    "histology (logistic)": ("nwtco", "unfavourable", ["stage", "age"]),
}


def draw_rows(n_table, seed):
    """The generator, the rows of a run, and which of them are checked."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(n_table, size=min(n_table, 2000))
    return rng, rows, np.arange(len(rows)) < max(int(0.15 * len(rows)), 40)


def outcome_of(model, truth):
    low, high = model.conf_int()[1]
    return model.coef_.flat[0] / truth - 1, low <= truth <= high, bool(model.warnings_)


def by_ppi(X, y, y_true, checked, truth, probability):
    """ppi-python's power-tuned interval, whose middle is its estimate."""
    from ppi_py import ppi_ols_ci

    Z = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)])
    weights = {}
    if probability is not None:
        weights = {"w": 1 / probability[checked], "w_unlabeled": 1 / (1 - probability[~checked])}
    limits = ppi_ols_ci(
        Z[checked], y_true[checked], y[checked], Z[~checked], y[~checked], alpha=0.05, **weights
    )
    low, high = np.array(limits)[:, 1] / X[:, 0].std()
    return (low + high) / 2 / truth - 1, low <= truth <= high, False


def top_quarter_oftener(values):
    """Chances with a mean of 0.15, which are five times as high in the top quarter of values."""
    return np.where(values > np.quantile(values, 0.75), 0.375, 0.075)


def noisy_outcome(name, unequal, seed):
    warnings.simplefilter("ignore")
    source, target, columns = OUTCOMES[name]
    table = load_table(source)
    logistic = "logistic" in name
    kind = eiv.ProxyEIVClassifier if logistic else eiv.ProxyEIVRegressor
    X, y, y_true = (table[key].to_numpy(float) for key in (columns, target, f"{target}_gold"))
    truth = kind().fit(X, y_true).coef_.flat[0]
    rng, rows, checked = draw_rows(len(y), seed)
    X, y, y_true = X[rows], y[rows], y_true[rows]
    probability = None
    if unequal:
        probability = top_quarter_oftener(y + 1e-9 * X[:, 0])
        checked = rng.random(len(y)) < probability
    gold_weight = None if probability is None else 1 / probability[checked]
    known = np.where(checked, y_true, np.nan)
    fits = {
        "uncorrected": kind().fit(X, y),
        "gold rows": kind(weight_type="sampling").fit(X[checked], y_true[checked], gold_weight),
        "ours": kind().fit(X, y, y_true=known, gold_probability=probability),
    }
    found = {key: outcome_of(model, truth) for key, model in fits.items()}
    # Its logistic fit stops at a singular matrix in some runs.
    if HAS_PEER and not logistic:
        found["ppi-python"] = by_ppi(X, y, y_true, checked, truth, probability)
    return found


def proxy_kind(name):
    return eiv.ProxyEIVClassifier if TASKS[name].classes else eiv.ProxyEIVRegressor


def unequal_checking(name, seed):
    warnings.simplefilter("ignore")
    readings, true, y = (np.asarray(part) for part in load_task(name))
    kind = proxy_kind(name)
    truth = kind().fit(true, y).coef_.flat[0]
    rng, rows, _ = draw_rows(len(y), seed)
    X, true, y = readings[rows], true[rows], y[rows]
    probability = top_quarter_oftener(y)
    checked = rng.random(len(y)) < probability
    known = np.where(checked[:, None], true, np.nan)
    fits = {
        "taken as random": kind().fit(X, y, x_true=known),
        "gold rows": kind(weight_type="sampling").fit(
            true[checked], y[checked], 1 / probability[checked]
        ),
        "ours": kind().fit(X, y, x_true=known, gold_probability=probability),
    }
    return {key: outcome_of(model, truth) for key, model in fits.items()}


def rare_mistakes(rate, n_gold, seed):
    """Synthetic rows with a label that is seldom flipped. The slope is 1."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    true = np.column_stack([rng.random(5000) < 0.4, rng.normal(size=5000)])
    y = true @ [1, 0.5] + rng.normal(size=5000)
    X, known = true.copy(), np.full(true.shape, np.nan)
    X[:, 0] = np.abs(true[:, 0] - (rng.random(5000) < rate))
    known[:n_gold, 0] = true[:n_gold, 0]
    return {
        method: outcome_of(eiv.ProxyEIVRegressor(method=method).fit(X, y, x_true=known), 1)
        for method in ("debiased", "calibration")
    }


def measure_then_correct(name, seed):
    """Whether it covers and whether it warns: with the real errors, and with them shuffled."""
    readings, true, y = (np.asarray(part) for part in load_task(name))
    kind = eiv.LogisticEIVClassifier if TASKS[name].classes else eiv.AdditiveEIVRegressor
    truth = kind().fit(true, y).coef_.flat[0]
    rng, rows, checked = draw_rows(len(y), seed)
    error = readings - true
    shuffled = true[rows] + (error - error.mean(axis=0))[rng.integers(len(y), size=len(rows))]
    found = {}
    tables = {"real": readings[rows], "classical": shuffled}
    if len(np.unique(true[:, 0])) == 2:
        del tables["classical"]  # a label has no classical error
    for label, X in tables.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            measured = from_validation(X, np.where(checked[:, None], true[rows], np.nan))
            try:
                covers = outcome_of(kind(x_error_variance=measured).fit(X, y[rows]), truth)[1]
            except ValueError:
                covers, caught = False, ["refused"]
        found[label, "covers"] = covers
        found[label, "warns"] = bool(caught)
        found[label, "either"] = covers or bool(caught)
    return found


def print_errors(title, study, cases, count, parallel):
    print(f"{title}: bias % / RMSE % / coverage / share warned")
    rows = {}
    for case in cases:
        runs = parallel(delayed(study)(*case, seed) for seed in range(count))
        row = rows[", ".join(map(str, case))] = {}
        for method in runs[0]:
            error, covers, warned = np.array([run[method] for run in runs]).T
            figures = (
                100 * error.mean(),
                100 * np.sqrt(np.mean(error**2)),
                covers.mean(),
                warned.mean(),
            )
            row[method] = "{:+.1f} / {:.1f} / {:.3f} / {:.2f}".format(*figures)
    print(pd.DataFrame(rows).T.to_string(), flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    parts = sys.argv[2:] or ["outcomes", "unequal", "rare", "measured"]
    tasks = available_tasks()
    outcomes = [name for name in OUTCOMES if REFERENCE.exists() or OUTCOMES[name][0] == "nwtco"]
    with Parallel(-1) as parallel:
        if "outcomes" in parts:
            cases = [(name, unequal) for unequal in (False, True) for name in outcomes]
            print_errors(
                "A noisy y, checked unequally or not", noisy_outcome, cases, count, parallel
            )
        if "unequal" in parts:
            cases = [
                (name,) for name in ("air", "seoul", "waist", "high_a1c", "wilms") if name in tasks
            ]
            print_errors("A noisy X, checked unequally", unequal_checking, cases, count, parallel)
        if "rare" in parts:
            cases = [(0.02, 50), (0.05, 50), (0.02, 200), (0.1, 100)]
            print_errors("Share flipped, gold rows", rare_mistakes, cases, count, parallel)
        if "measured" in parts:
            table = {
                name: pd.DataFrame(
                    parallel(delayed(measure_then_correct)(name, seed) for seed in range(count))
                ).mean()
                for name in tasks
                if name != "air, raw units"
            }
            print(pd.DataFrame(table).T.round(2).to_string())
