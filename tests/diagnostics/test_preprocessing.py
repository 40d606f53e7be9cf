import dask.array as da
import numpy as np
import pytest
from designs.real_tables import SOURCES, load
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import ErrorModelError, PreprocessingWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn_eiv.exceptions.ErrorModelWarning",
    "ignore::sklearn_eiv.exceptions.IdentificationWarning",
)
SMALL = {"x_error_variance": {0: 1e-4}}
MODELS = [
    eiv.AdditiveEIVRegressor(**SMALL),
    eiv.MultiplicativeEIVRegressor(noise_variance={0: 1e-4}),
    eiv.OrthogonalEIVRegressor(**SMALL),
    eiv.YorkRegressor(**SMALL, y_error_variance=1),
    eiv.IntrinsicScatterRegressor(**SMALL, cov_type=None),
    eiv.BerksonPolynomialRegressor(x_error_variance=1e-4),
    eiv.SimexRegressor(LinearRegression(), **SMALL, n_repeats=2),
    eiv.EIVRegressor(LinearRegression(), **SMALL),
    eiv.Denoiser(**SMALL, n_components=1),
]
STEPS = {
    "standardised": StandardScaler(),
    "standardised without centring": StandardScaler(with_mean=False),
    "min-max scaled": MinMaxScaler(),
    "rotated by PCA": PCA(2),
    "expanded into powers": PolynomialFeatures(include_bias=False),
    "expanded into products": PolynomialFeatures(interaction_only=True, include_bias=False),
    "filled by mean": SimpleImputer(),
    "filled by median": SimpleImputer(strategy="median"),
}


def processed(name, n):
    X, y = make_additive(n, coef=[1, 2, 3], latent="exponential", random_state=0)
    X = 5 + 3 * X
    if "filled" in name:
        X[np.random.default_rng(0).random(n) < 0.1, 0] = np.nan
    return clone(STEPS[name]).fit_transform(X), y


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_every_estimator_notices(model, name):
    line = r"EIVRegressor\(make_pipeline\(\*steps, LinearRegression\(\)\), \w+_variance="
    with pytest.warns(
        PreprocessingWarning, match=rf"(?s)'x\d' looks {name.split()[0]}.*{line}"
    ) as caught:
        model.fit(*processed(name, 200))
    assert sum(w.category is PreprocessingWarning for w in caught) == 1
    assert any("looks " + name.split()[0] in text for text in model.warnings_)


@pytest.mark.parametrize("name", STEPS)
def test_large_weighted_lazy_or_single_precision_tables(name):
    (X, y), model = processed(name, 30_000), eiv.AdditiveEIVRegressor(x_error_variance=1e-6)
    forms = [(X, None), (da.from_array(X, (7000, -1)), None)]
    forms += [(X.astype("float32"), None)] * ("without" not in name)
    forms += [(X, 1 + np.arange(len(y)) % 3)] * name.startswith(("standardised", "min", "exp"))
    for rows, weight in forms:
        with pytest.warns(PreprocessingWarning, match=name.split()[0]):
            model.fit(rows, y, weight)


def test_error_bars_and_classifiers_get_their_own_line():
    X, y = processed("standardised", 200)
    with pytest.warns(PreprocessingWarning, match=r"fit\(X, y, x_error_std=std\)"):
        eiv.YorkRegressor().fit(X, y, x_error_std=0.01, y_error_std=1)
    with pytest.warns(PreprocessingWarning, match=r"EIVClassifier\(make_pipeline"):
        eiv.EIVClassifier(LogisticRegression(), **SMALL).fit(X, y > 0)
    with pytest.raises(ErrorModelError, match="looks standardised"):
        eiv.AdditiveEIVRegressor(x_error_variance=4).fit(X, y)


def test_what_stays_quiet():
    raw, y = make_additive(200, coef=[1, 2, 3], random_state=0)
    X, inner = StandardScaler().fit_transform(raw), eiv.AdditiveEIVRegressor(**SMALL)
    grid = np.linspace(0, 1, 200)[:, None]
    shares = np.clip(raw[:, :1] + 0.5, 0, 1)
    for model, rows in [
        (eiv.AdditiveEIVRegressor(reliability=0.9), X),
        (eiv.AdditiveEIVRegressor(), X),
        (eiv.OrthogonalEIVRegressor(), X),
        (inner, np.column_stack([raw[:, 0], X[:, 1:], X[:, 1] ** 2])),
        (inner, raw - raw.mean(axis=0)),
        (inner, grid),
        (inner, shares),
        (eiv.EIVRegressor(make_pipeline(StandardScaler(), inner), **SMALL, n_draws=1), raw),
        (eiv.SimexRegressor(make_pipeline(StandardScaler(), inner), **SMALL, n_repeats=2), raw),
    ]:
        assert not any("looks" in text for text in model.fit(rows, y).warnings_)
    with pytest.warns(PreprocessingWarning, match="reliability="):
        eiv.AdditiveEIVRegressor(reliability=0.99).fit(*processed("rotated by PCA", 200))


@pytest.mark.parametrize("name", [*SOURCES, "diabetes", "breast_cancer", "wine", "iris"])
def test_raw_real_tables_stay_quiet(name):
    X = load(name)[0].select_dtypes("number").dropna()
    model = eiv.AdditiveEIVRegressor(x_error_variance=1e-30, cov_type=None)
    assert not any("looks" in text for text in model.fit(X, np.arange(len(X))).warnings_)
