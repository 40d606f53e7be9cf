"""The wrappers with gold values in 15% of the rows, where the error is real and where it is hard.

Usage: python benchmarks/gold_rows.py [splits] [real | hard | repeats | time ...]

The excess is the loss on test rows with their true values, in percent above that of a fit to the
true values of all training rows. Loss is the squared error, or log loss.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from designs.real_tables import add_noise, load
from joblib import Parallel, delayed
from real_error_tables import TASKS, available_tasks, load_task
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from sklearn_eiv import EIVClassifier, EIVRegressor

MAX_TRAINING_ROWS = 2000
GOLD_SHARE = 0.15
MIN_GOLD_ROWS = 40
BOOSTING = {"max_iter": 60, "max_depth": 3, "min_samples_leaf": 10, "early_stopping": False}


def make_model(name, X, classes=False, n_knots=5):
    if name == "boosting":
        kind = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
        return kind(**BOOSTING)
    last = LogisticRegression(max_iter=1000) if classes else Ridge(0.3)
    if name == "linear":
        return make_pipeline(StandardScaler(), last)
    curved = [column for column in X if X[column].nunique() > 10]
    splines = (SplineTransformer(n_knots=n_knots), curved)
    return make_pipeline(make_column_transformer(splines, remainder="passthrough"), last)


def loss(model, X, y):
    if is_classifier(model):
        return log_loss(y, model.predict_proba(X), labels=model.classes_)
    return mean_squared_error(y, model.predict(X))


def compare(base, readings, true, y, noisy, n_train, n_gold, seed, spoil=None):
    """The losses of one split. The first rows train, and the first of those are checked."""
    warnings.simplefilter("ignore")
    X, gold, target = readings[:n_train], true[:n_gold].copy(), y[:n_train]
    if spoil is not None:
        gold.iloc[0, 0] = spoil
    wrapper = EIVClassifier if is_classifier(base) else EIVRegressor
    fits = {
        "clean": clone(base).fit(true[:n_train], target),
        "plain": clone(base).fit(X, target),
        "gold rows": clone(base).fit(gold, y[:n_gold]),
        "ours": wrapper(base, random_state=seed).fit(
            X, target, x_true=gold[noisy].reindex(X.index)
        ),
    }
    losses = {name: loss(model, true[n_train:], y[n_train:]) for name, model in fits.items()}
    ours = fits["ours"].set_params(predict_from="observed")
    losses["plain on readings"] = loss(fits["plain"], readings[n_train:], y[n_train:])
    losses["ours on readings"] = loss(ours, readings[n_train:], y[n_train:])
    return losses | {"warned": bool(ours.warnings_)}


def real_split(name, model, seed):
    readings, true, y = load_task(name)
    order = np.random.default_rng(seed).permutation(len(y))
    readings, true = (table.iloc[order].reset_index(drop=True) for table in (readings, true))
    n_train = min(MAX_TRAINING_ROWS, int(0.7 * len(y)))
    n_gold = max(int(GOLD_SHARE * n_train), MIN_GOLD_ROWS)
    task = TASKS[name]
    base = make_model(model, true, task.classes)
    return compare(base, readings, true, y[order], list(task.noisy), n_train, n_gold, seed)


# Each makes the reading of a standard normal x from a standard normal error e.
HARD_READINGS = {
    "sine": lambda x, e: 1 + 0.8 * (x + 0.5 * e),
    "30 gold rows": lambda x, e: x + 0.5 * e,
    "50 exact columns": lambda x, e: x + 0.5 * e,
    "one wild gold value": lambda x, e: x + 0.5 * e,
    "a useless reading": lambda x, e: e,
    "a curved reading": lambda x, e: np.exp(x + 0.5 * e),
    "a saturating reading": lambda x, e: np.tanh(x) + 0.2 * e,
    "an error that grows": lambda x, e: x + 0.35 * np.exp(0.6 * x) * e,
    "heavy tails": lambda x, e: x + 0.2 * np.sinh(1.5 * e),
}


def hard_split(name, model, seed):
    """Synthetic rows with y = sin 2x, plus some exact columns and noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    n_rows = MAX_TRAINING_ROWS + 4000
    true = pd.DataFrame(rng.normal(size=(n_rows, 51 if "exact" in name else 2))).add_prefix("x")
    y = np.sin(2 * true["x0"]) + 0.3 * true.iloc[:, 1:6].sum(axis=1) + rng.normal(0, 0.5, n_rows)
    readings = true.assign(x0=HARD_READINGS[name](true["x0"], rng.normal(size=n_rows)))
    base = make_model(model, true[["x0"]], n_knots=8)
    n_gold = 30 if "30" in name else int(GOLD_SHARE * MAX_TRAINING_ROWS)
    spoil = 50.0 if "wild" in name else None
    return compare(
        base, readings, true, y.to_numpy(), ["x0"], MAX_TRAINING_ROWS, n_gold, seed, spoil
    )


def excess_table(split, names, splits):
    rows = {}
    with Parallel(-1) as parallel:
        for name in names:
            for model in "splines", "boosting":
                runs = pd.DataFrame(parallel(delayed(split)(name, model, s) for s in range(splits)))
                mean = runs.mean()
                row = 100 * (mean[["plain", "gold rows", "ours"]] / mean["clean"] - 1)
                row["above the better"] = row["ours"] - min(row["plain"], row["gold rows"])
                row["on readings"] = 100 * (
                    mean["ours on readings"] / mean["plain on readings"] - 1
                )
                row["% warned"] = 100 * mean["warned"]
                rows[name, model] = row
    print(pd.DataFrame(rows).T.round(1).to_string(), flush=True)


REPEATED = {
    "CPS1988": ["education", "experience"],
    "concrete": ["cement", "water"],
    "SaratogaHouses": ["livingArea"],
    "quakes": ["mag"],
    "Default": ["balance"],
}


def repeat_split(name, model, seed):
    """Added noise of reliability 0.7, and second readings in a sixth of the training rows."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    X, y = load(name)
    order = rng.permutation(len(y))[:8000]
    X = X.select_dtypes("number").iloc[order].reset_index(drop=True).astype(float)
    y = np.asarray(y)[order]
    n_train = min(3000, int(0.7 * len(y)))
    first, stated, _ = add_noise(X, REPEATED[name], "additive", 0.7, rng)
    second = add_noise(X, REPEATED[name], "additive", 0.7, rng)[0][REPEATED[name]]
    rows, target = first[:n_train], y[:n_train]
    base = make_model(model, X, classes=name == "Default")
    wrapper = EIVClassifier if is_classifier(base) else EIVRegressor
    repeats = second[: n_train // 6].reindex(rows.index)
    fits = {
        "clean": clone(base).fit(X[:n_train], target),
        "plain": clone(base).fit(rows, target),
        "stated": wrapper(base, **stated, random_state=seed).fit(rows, target),
        "x_repeat": wrapper(base, random_state=seed).fit(rows, target, x_repeat=repeats),
    }
    return {key: loss(fit, X[n_train:], y[n_train:]) for key, fit in fits.items()}


def repeat_table(splits):
    print("Percent of the plain fit's excess that is won back")
    rows = {}
    with Parallel(-1) as parallel:
        for name in REPEATED:
            for model in "linear", "splines", "boosting":
                runs = parallel(delayed(repeat_split)(name, model, s) for s in range(splits))
                mean = pd.DataFrame(runs).mean()
                gap = mean["plain"] - mean["clean"]
                rows[name, model] = 100 * (mean["plain"] - mean[["stated", "x_repeat"]]) / gap
    table = pd.DataFrame(rows).T
    print(table.round().to_string(), "\nMedians:", table.median().round().to_dict(), flush=True)


def seconds(model, X, y, **params):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        model.fit(X, y, **params)
        times.append(time.perf_counter() - start)
    return min(times)


def time_table():
    print("Fitting time with x_true, over that with the same columns' variances stated")
    warnings.simplefilter("ignore")
    rows = {}
    for name in {"air", "waist", "high_a1c"} & set(available_tasks()):
        task = TASKS[name]
        readings, true, y = load_task(name)
        for n_rows in 2000, 50_000:
            rng = np.random.default_rng(0)
            drawn = rng.integers(len(y), size=n_rows)
            X, gold = (table.iloc[drawn].reset_index(drop=True) for table in (readings, true))
            gold = gold[list(task.noisy)][: int(GOLD_SHARE * n_rows)].reindex(X.index)
            variance = dict((X - gold)[list(task.noisy)].var() / 2)
            wrapper = EIVClassifier if task.classes else EIVRegressor
            row = rows[name, n_rows] = {}
            for model in "linear", "splines", "boosting":
                base = make_model(model, X, task.classes)
                stated = seconds(
                    wrapper(base, x_error_variance=variance, random_state=0), X, y[drawn]
                )
                row[model] = (
                    seconds(wrapper(base, random_state=0), X, y[drawn], x_true=gold) / stated
                )
    print(pd.DataFrame(rows).T.sort_index().round(2).to_string())


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    parts = sys.argv[2:] or ["real", "hard", "repeats", "time"]
    if "real" in parts:
        excess_table(real_split, available_tasks(), count)
    if "hard" in parts:
        excess_table(hard_split, HARD_READINGS, count)
    if "repeats" in parts:
        repeat_table(count)
    if "time" in parts:
        time_table()
