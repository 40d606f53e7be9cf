"""The public names, their documentation, and the layers behind them."""

import ast
import inspect
import runpy
import sys
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from cases import CASES, NAMES
from numpydoc.validate import validate

import sklearn_eiv as eiv

ROOT = Path(__file__).parents[1]
SOURCE = Path(eiv.__file__).parent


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
        model = case.fit(pd.DataFrame(X, columns=NAMES), y, **errors)
        fitted = sorted(name for name in vars(model) if name.endswith("_") and name[0] != "_")
        lines.add(f"{type(model).__name__} in {type(model).__module__}: {' '.join(fitted)}")
    return sorted(lines)


def test_public_names_and_signatures_are_pinned():
    assert api_lines() == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "name", [name for name, _ in public_objects() if not name.endswith("_scorer")]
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


FLOORS = {
    **dict.fromkeys(["_core", "noise", "exceptions"], 1),
    **dict.fromkeys(["_input", "_solvers", "results"], 2),
    "_estimators": 3,
    **dict.fromkeys(["metrics", "inference", "inspection", "simulation", "datasets"], 4),
}


def imports(path):
    package = ".".join(path.relative_to(SOURCE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_floors_import_only_from_below():
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        place = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, *parts = name.split(".")
            if top == "sklearn_eiv":
                assert (
                    parts[0] == place or FLOORS[parts[0]] < FLOORS[place] or FLOORS[parts[0]] == 1
                ), (path, name)
            if top == "sklearn":
                assert place != "_solvers" and not any(part.startswith("_") for part in parts), (
                    path,
                    name,
                )
            assert top not in ("dask", "distributed") or path == SOURCE / "_core" / "lazy.py"
            assert not name.startswith("scipy.odr")


def test_the_demo_runs_and_saves_its_plot(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path / "demo.png")])
    found = runpy.run_path(str(ROOT / "examples" / "plot_masked_diabetes.py"))
    plt.close("all")
    assert (tmp_path / "demo.png").exists() and "1000 maskings" in capsys.readouterr().out
    unmasked = found["fits"]["unmasked"].coef_[2:]
    naive, corrected = (
        pd.DataFrame(values).mean()[2:] / unmasked for values in found["draws"].values()
    )
    assert (naive < 0.75).all() and (abs(corrected - 1) < 0.02).all()
