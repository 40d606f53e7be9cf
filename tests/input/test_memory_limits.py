"""Large inputs are worked on in pieces, or are refused at once by a limit that can be raised."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import sklearn_eiv as eiv
from sklearn_eiv._estimators.wrapper import affine
from sklearn_eiv._utils import memory

RNG = np.random.default_rng(0)
TRUE = RNG.normal(size=(2000, 2))
X = RNG.normal(TRUE, [0.5, 0])
Y = np.sin(TRUE[:, 0]) + TRUE[:, 1] + RNG.normal(0, 0.3, 2000)
ERROR = {"x_error_variance": {0: 0.25}}
GOLD = np.where(np.arange(2000)[:, None] % 2, np.nan, TRUE * [1, np.nan])
CLASSES = np.arange(2000) // 2 % 10
TEXT = np.column_stack([X[:, 0].astype(object), RNG.choice(list("abcdefghij"), (2000, 10))])

JOBS = {
    "sample": lambda: eiv.Denoiser(**ERROR, n_components=1).fit(X).sample(X, 100),
    "text": lambda: eiv.Denoiser(**ERROR, n_components=1).fit(TEXT),
    "draws": lambda: eiv.EIVRegressor(Ridge(), **ERROR, method="impute", n_draws=100).fit(X, Y),
    "classes": lambda: eiv.ProxyEIVClassifier().fit(X, CLASSES, x_true=GOLD),
    "weights": lambda: eiv.PassingBablokRegressor().fit(
        X[:, :1] + 9, TRUE[:, 0], np.full(2000, 20)
    ),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_limit_is_named_and_the_stated_setting_raises_it(job, monkeypatch):
    monkeypatch.setattr(memory, "_DEFAULT_WORKING_MEMORY", 1)
    with (
        config_context(working_memory=1),
        pytest.raises(ValueError, match="limit is 2 MiB") as info,
    ):
        job()
    wanted = int(str(info.value).rpartition("working_memory=")[2].rstrip(")."))
    with config_context(working_memory=wanted):
        assert job() is not None


def test_draws_in_groups_give_nearly_the_stacked_fit(monkeypatch):
    model = eiv.EIVRegressor(make_pipeline(SplineTransformer(), Ridge()), **ERROR, random_state=0)
    stacked = model.fit(X, Y).predict(TRUE)
    monkeypatch.setattr(memory, "_DEFAULT_WORKING_MEMORY", 1)
    with config_context(working_memory=1):
        grouped = model.fit(X, Y).predict(TRUE)
    assert len(model.estimators_) == 1
    # A tenth of the fit's own sampling error, which is about 0.03.
    assert 0 < np.sqrt(np.mean((grouped - stacked) ** 2)) < 0.003


def test_many_classes_are_corrected_through_their_means():
    rng = np.random.default_rng(0)
    classes = np.arange(12_000) % 300
    true = rng.normal(rng.normal(0, 2, 300)[classes])[:, None]
    model = eiv.EIVClassifier(GaussianNB(), x_error_variance=1, n_draws=2, random_state=0)
    model.fit(rng.normal(true), classes)
    # The true variance within a class is 1, and that of the readings is 2.
    assert model.estimators_[0].var_.mean() == pytest.approx(1, abs=0.1)


def test_wide_tables_are_regressed_out_as_narrow_ones_are(monkeypatch):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(30, 8)) @ rng.normal(size=(8, 50))
    y = rng.normal(size=(30, 2))
    weight = rng.dirichlet(np.ones(30))
    residual, rank = affine.regress_out([terms], y, weight)
    monkeypatch.setattr(affine, "_DENSE_TERMS", 0)
    wide_residual, wide_rank = affine.regress_out([terms], y, weight)
    assert_allclose(wide_residual, residual, atol=1e-9)
    assert wide_rank == rank == 9
