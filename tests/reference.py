"""Real data, and the answers of established tools, read in place from beside the checkout."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference"


def _path(name):
    if not (FOLDER / name).exists():
        pytest.skip("the reference data is not in ../shared/reference, beside the checkout")
    return FOLDER / name


def load_table(name):
    return pd.read_csv(_path(f"data/{name}.csv"))


def load_case(case_id):
    """Return the case and its rows."""
    (case,) = (c for c in json.loads(_path("cases.json").read_text()) if c["id"] == case_id)
    table = pd.read_csv(_path(case["data_file"]))
    if "row_filter" in case:
        table = table.query(case["row_filter"])
    assert len(table) == case["n_rows"]
    return case, table


def xy(case, table):
    return table[case["columns"]["x"]], table[case["columns"]["y"]]


def check(answer, **got):
    """Compare values with an answer's expected ones, at the answer's own tolerances."""
    for name, value in got.items():
        expected, tolerance = np.array(answer["expected"][name]), answer["tolerance"][name]
        allowed = np.add(tolerance["atol"], tolerance["rtol"] * np.abs(expected))
        assert np.shape(value) == expected.shape, name
        assert (np.abs(value - expected) <= allowed).all(), (name, value, expected)


def error_bars(case, table):
    """A case's per-row errors, as arguments of fit."""
    errors = case["errors"]
    if "weight_x" in table:
        return {"x_error_std": table["weight_x"] ** -0.5, "y_error_std": table["weight_y"] ** -0.5}
    bars = {"x_error_std": table[errors["sd_x"]], "y_error_std": table[errors["sd_y"]]}
    return {**bars, "xy_error_corr": table[errors["corr"]]} if errors["corr"] else bars
