import json
import pickle
import pickletools
import warnings
from importlib import import_module

import joblib
import pandas as pd
import pytest
import saved_states
from cases import CASES, NAMES
from numpy.testing import assert_allclose
from saved_models import FOLDER, outputs
from sklearn.base import clone

import sklearn_eiv as eiv
from sklearn_eiv._base import migration
from sklearn_eiv._base.migration import FORMAT_VERSION

PICKLES = sorted(FOLDER.glob("*/*.pickle"))

# The bases inside SIMEX models were saved by the oldest scikit-learn.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_saved_models_load_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    model = pickle.loads(path.read_bytes())
    found = outputs(model)
    assert found.pop("terms") == expected.pop("terms")
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, err_msg=name)
    assert not hasattr(model, "summary") or type(model).__name__ in str(model.summary())
    assert repr(clone(model)) == repr(model)
    case = CASES[path.stem.replace("_", " ")]
    X, y, errors = case.data()
    if hasattr(model, "partial_fit"):
        assert model.partial_fit(pd.DataFrame(X, columns=NAMES), y, **errors).n_samples_seen_ == 800


def assert_same(found, expected, where):
    if isinstance(expected, dict):
        assert found.keys() >= expected.keys(), where
        for key, value in expected.items():
            assert_same(found[key], value, (*where, key))
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, where)
    elif isinstance(expected, float):
        # SciPy's t quantiles differ by 1e-9 between versions, which shows in limits near zero.
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-8, nan_ok=True), where
    else:
        assert found == expected, where


STATES = {
    f"{path.parent.name}/{name}": state
    for path in FOLDER.glob("*/states.joblib")
    for name, state in joblib.load(path).items()
}


@pytest.mark.parametrize("name", STATES)
@pytest.mark.parametrize("saved_again", [False, True])
def test_rarer_states_give_all_that_they_gave(name, saved_again):
    saved, expected = STATES[name]
    model = pickle.loads(saved)
    model = pickle.loads(pickle.dumps(model)) if saved_again else model
    assert repr(clone(model)) == repr(model)
    # A request that was refused may have an answer now.
    answered = {key: value for key, value in expected.items() if value[0] is not None}
    assert_same(saved_states.outcomes(model), answered, (name,))


def test_pickles_name_no_private_class():
    with warnings.catch_warnings(action="ignore"):
        for name, model in saved_states.states():
            texts = [text for _, text, _ in pickletools.genops(pickle.dumps(model))]
            private = {text for text in texts if str(text).startswith("sklearn_eiv._")}
            assert private == {type(model).__module__}, name


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"inspection._coefficients.{kind}Display"
            for kind in ("Coefficient", "ConfidenceRegion")
        ),
        *(f"inspection._methods.{kind}Display" for kind in ("Contrast", "Simex")),
        *(f"inspection._rows.{kind}Display" for kind in ("Fit", "Residual")),
        *(f"inspection._sensitivity.Sensitivity{kind}" for kind in ("Curve", "Display")),
        "_estimators.state._NoRoomYet",
    ],
)
def test_what_format_1_can_name_is_still_there(name):
    module, _, kind = f"sklearn_eiv.{name}".rpartition(".")
    assert isinstance(getattr(import_module(module), kind), type)


@pytest.mark.parametrize("fitted", [False, True])
def test_parameters_that_a_saved_model_lacks(monkeypatch, fitted):
    class Later(eiv.YorkRegressor):
        def __init__(self, *, max_iter=100, added=1, changed="new"):
            super().__init__(max_iter=max_iter)
            self.added, self.changed = added, changed

    monkeypatch.setitem(migration.EARLIER_VALUES, "Later", {"changed": "old"})
    old, model = eiv.YorkRegressor(max_iter=7), Later.__new__(Later)
    model.__setstate__((old.fit(*CASES["york"].data()[:2]) if fitted else old).__getstate__())
    assert clone(model).get_params() == {"max_iter": 7, "added": 1, "changed": "old"}


def test_every_estimator_is_saved_in_the_current_format():
    saved = {type(joblib.load(path)) for path in FOLDER.glob(f"format-{FORMAT_VERSION}/*.pickle")}
    assert saved == {value for value in vars(eiv).values() if isinstance(value, type)}


def test_a_later_format_is_refused():
    state = {**eiv.YorkRegressor().__getstate__(), "_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        eiv.YorkRegressor().__setstate__(state)


def saved_state(version):
    """What a fitted additive model saves, as if in some format."""
    state = CASES["additive"].fit(*CASES["additive"].data()[:2]).__getstate__()
    return state | {"_format_version": version}


@pytest.mark.parametrize("version", [2, FORMAT_VERSION])
def test_a_renamed_field_is_refused(version):
    state = saved_state(version)
    covariance = state["_record"]["coefficients"]["covariance"]
    covariance["satterthwaite"] = covariance.pop("tails")
    with pytest.raises(ValueError, match=r"lacks the fields \['tails'\].*\['satterthwaite'\]"):
        eiv.AdditiveEIVRegressor().__setstate__(state)


def test_a_field_with_a_default_may_not_be_missing():
    state = saved_state(FORMAT_VERSION)
    del state["_record"]["sampling"]
    with pytest.raises(ValueError, match="sampling"):
        eiv.AdditiveEIVRegressor().__setstate__(state)


def test_an_unknown_field_is_refused():
    state = saved_state(FORMAT_VERSION)
    state["_record"]["novelty"] = 1
    with pytest.raises(ValueError, match="novelty"):
        eiv.AdditiveEIVRegressor().__setstate__(state)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_its_rarer_states(version):
    assert (FOLDER / f"format-{version}" / "states.joblib").exists()
