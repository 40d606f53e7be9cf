import json
import pickle

import joblib
import pandas as pd
import pytest
from cases import CASES, NAMES
from numpy.testing import assert_allclose
from saved_models import FOLDER, outputs

import sklearn_eiv as eiv
from sklearn_eiv._estimators.state import FORMAT_VERSION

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
    assert type(model).__name__ in str(model.summary())
    case = CASES[path.stem.replace("_", " ")]
    X, y, errors = case.data()
    if hasattr(model, "partial_fit"):
        assert model.partial_fit(pd.DataFrame(X, columns=NAMES), y, **errors).n_samples_seen_ == 800


def test_every_estimator_is_saved_in_the_current_format():
    saved = {type(joblib.load(path)) for path in FOLDER.glob(f"format-{FORMAT_VERSION}/*.pickle")}
    assert saved == {value for value in vars(eiv).values() if isinstance(value, type)}


def test_a_later_format_is_refused():
    state = {**eiv.YorkRegressor().__getstate__(), "_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        eiv.YorkRegressor().__setstate__(state)
