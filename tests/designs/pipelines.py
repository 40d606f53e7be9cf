"""Pipelines fitted to real tables with known noise added, and scored on clean rows."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, r2_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from designs.real_tables import add_noise, load
from sklearn_eiv import EIVClassifier, EIVRegressor


def encoded(*steps):
    numbers = make_pipeline(SimpleImputer(), *steps), make_column_selector(dtype_include="number")
    text = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_column_transformer(numbers, (text, make_column_selector(dtype_include="category")))


def in_logs(columns):
    logs = make_column_transformer(
        (FunctionTransformer(np.log), columns), remainder=encoded(StandardScaler())
    )
    return make_pipeline(logs, Ridge(0.1))


BOOSTING = {"max_depth": 4, "learning_rate": 0.08, "early_stopping": False}
MODELS = {
    "linear": lambda _: make_pipeline(encoded(StandardScaler()), LinearRegression()),
    "PCA": lambda _: make_pipeline(encoded(StandardScaler(), PCA(6)), Ridge()),
    "splines": lambda _: make_pipeline(encoded(SplineTransformer(n_knots=5)), Ridge(0.1)),
    "quadratic": lambda _: make_pipeline(encoded(StandardScaler(), PolynomialFeatures()), Ridge()),
    "logs": in_logs,
    "logistic": lambda _: make_pipeline(
        encoded(StandardScaler()), LogisticRegression(max_iter=999)
    ),
    "boosting": lambda _: HistGradientBoostingRegressor(),
    "forest": lambda _: make_pipeline(
        encoded(), RandomForestRegressor(50, min_samples_leaf=3, max_features=0.5)
    ),
    "neighbours": lambda _: make_pipeline(encoded(StandardScaler()), KNeighborsRegressor(10)),
    "boosted classes": lambda _: HistGradientBoostingClassifier(**BOOSTING),
}


@dataclass(frozen=True)
class Table:
    """Which rows and columns of a table get what noise, and the models that are fitted to it."""

    name: str
    n_rows: int
    noisy: list[str]
    models: list[str]
    kind: str = "additive"
    reliability: float = 0.7


CURVES, TREES, CLASSES = (
    ["splines", "quadratic"],
    ["boosting", "forest"],
    ["logistic", "boosted classes"],
)
TABLES = [
    Table("CPS1988", 5000, ["education", "experience"], ["linear", *CURVES, *TREES]),
    Table("Wage", 1500, ["age"], ["splines", "boosting"]),
    Table("diamonds", 3000, ["carat"], ["logs", "boosting"], "multiplicative", 0.8),
    Table("diamonds", 3000, ["carat"], ["splines", "forest"], "per row", 0.8),
    Table("concrete", 750, ["cement", "water"], ["linear", *CURVES, *TREES, "neighbours"]),
    Table("SaratogaHouses", 1200, ["livingArea", "landValue"], ["linear", "splines", *TREES]),
    Table("Sacramento", 650, ["sqft"], ["logs", "forest"], "multiplicative"),
    Table("Boston", 350, ["rm", "lstat"], ["splines", "boosting"]),
    Table("Auto", 300, ["weight", "year"], [*CURVES, "forest"]),
    Table("quakes", 700, ["mag"], [*CURVES, "boosting"]),
    Table("diabetes", 300, ["bmi", "bp", "s5"], ["linear", "PCA"]),
    Table("breast_cancer", 350, ["worst texture", "worst radius", "worst concave points"], CLASSES),
    Table("Default", 5000, ["balance"], CLASSES),
    Table("mlc_churn", 3500, ["total_day_minutes", "total_eve_minutes"], CLASSES),
    Table("credit_data", 3000, ["Seniority", "Income", "Amount"], CLASSES),
    Table("OJ", 750, ["LoyalCH"], CLASSES),
    Table("two_class_dat", 500, ["A", "B"], ["logistic"], reliability=0.8),
    Table("hpc_data", 3000, ["compounds", "input_fields"], ["boosted classes"], "multiplicative"),
]


def loss(model, X, y):
    if is_classifier(model):
        return log_loss(y, model.predict_proba(X), labels=model.classes_)
    return 1 - r2_score(y, model.predict(X))


def run(table, name, seed, misstated):
    """The losses of one split, by what was fitted and on which rows it was scored."""
    warnings.simplefilter("ignore")
    (X, y), rng = load(table.name), np.random.default_rng(seed)
    order = rng.permutation(len(y))
    train, test = order[: table.n_rows], order[table.n_rows :][:5000]
    noisy, stated, bars = add_noise(X, table.noisy, table.kind, table.reliability, rng)
    base = MODELS[name](table.noisy)
    base.set_params(**{key: seed for key in base.get_params() if key.endswith("random_state")})

    def corrected(factor):
        errors = {key: {c: factor * v for c, v in own.items()} for key, own in stated.items()}
        model = (EIVClassifier if is_classifier(base) else EIVRegressor)(
            base, **errors, random_state=seed
        )
        own = {key: std.iloc[train] * factor**0.5 for key, std in bars.items()}
        return model.fit(noisy.iloc[train], y.iloc[train], **own)

    plain, clean = (clone(base).fit(rows.iloc[train], y.iloc[train]) for rows in (noisy, X))
    fits = {"plain": plain, "clean": clean, "ours": corrected(1)}
    if misstated:
        fits.update({"half": corrected(0.5), "half more": corrected(1.5)})
    result = {key: loss(model, X.iloc[test], y.iloc[test]) for key, model in fits.items()}
    ours = fits["ours"].set_params(predict_from="observed")
    result["noisy plain"] = loss(plain, noisy.iloc[test], y.iloc[test])
    result["noisy ours"] = loss(ours, noisy.iloc[test], y.iloc[test])
    return {"table": table.name, "n": table.n_rows, "noise": table.kind, "model": name, **result}
