"""The public names, their documentation, and the demo."""

import inspect
import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import CASES, frame
from numpydoc.validate import validate

import sklearn_eiv as eiv

ROOT = Path(__file__).parents[1]


def public_objects(module=eiv):
    """Dotted names and objects, the methods that this package defines included."""
    for name in module.__all__:
        value, dotted = getattr(module, name), f"{module.__name__}.{name}"
        if isinstance(value, ModuleType):
            yield from public_objects(value)
            continue
        yield dotted, value
        for member, method in inspect.getmembers(value) if isinstance(value, type) else ():
            if not member.startswith("_") and getattr(method, "__module__", "").startswith(
                "sklearn_eiv"
            ):
                yield f"{dotted}.{member}", method


def signature(value):
    if not callable(value):
        return ""
    if isinstance(value, type) and issubclass(value, Exception):
        return f"({value.__base__.__name__})"
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature([p for p in bare if p.name != "self"]))


def api_lines():
    lines = {
        f"{name.removeprefix('sklearn_eiv.')}{signature(value)}" for name, value in public_objects()
    }
    for case in CASES.values():
        X, y, errors = case.data()
        model = case.fit(frame(X), y, **errors)
        fitted = sorted(name for name in vars(model) if name.endswith("_") and name[0] != "_")
        folder = type(model).__module__.removesuffix(".estimator")
        assert getattr(sys.modules[folder], type(model).__name__) is type(model)
        lines.add(f"{type(model).__name__} in {folder}: {' '.join(fitted)}")
    return sorted(lines)


def test_public_names_and_signatures_are_pinned():
    assert api_lines() == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "name", [name for name, value in public_objects() if hasattr(value, "__qualname__")]
)
def test_docstrings_match_signatures(name):
    # Missing docstrings, and parameters or results that are undocumented, unknown or out of order.
    codes = {"GL08", "PR01", "PR02", "PR03", "PR04", "RT01"}
    value = dict(public_objects())[name]
    if (
        isinstance(value, type)
        and "Attributes" in value.__doc__
        and "Parameters\n" not in value.__doc__
    ):
        codes -= {"PR01"}  # results are documented by their attributes
    assert not [message for code, message in validate(name)["errors"] if code in codes]


ESTIMATORS = [value for value in vars(eiv).values() if isinstance(value, type)]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_is_where_pickles_look_for_it(kind):
    assert re.fullmatch(r"sklearn_eiv\._estimators\.\w+\.estimator", kind.__module__)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_record_is_frozen(kind):
    assert kind._record_type.__dataclass_params__.frozen


def test_the_readme_and_the_front_page_show_one_example():
    found = [
        re.findall(">>> .*", (ROOT / name).read_text()) for name in ("README.md", "doc/index.rst")
    ]
    assert found[0] == found[1] and len(found[0]) == 10


def test_the_demo_runs_and_draws_all(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path / "demo.png")])
    reports, pipeline, masked = runpy.run_path(str(ROOT / "examples" / "demo.py"))["results"]
    plt.close("all")
    assert plt.imread(tmp_path / "demo.png").shape[0] > 700
    assert "1000 maskings" in capsys.readouterr().out
    plain, gold_rows, corrected = reports["excess"].values()
    assert np.mean(corrected) < 0.3 * min(np.mean(plain), np.mean(gold_rows))
    plain, wrapped, _ = pipeline["scores"].values()
    assert max(plain) < min(wrapped)
    unmasked = masked["fits"]["unmasked"].coef_[2:]
    naive, corrected = (
        pd.DataFrame(values).mean()[2:] / unmasked for values in masked["draws"].values()
    )
    assert (naive < 0.75).all() and (abs(corrected - 1) < 0.02).all()
