import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from reference import load_table

from sklearn_eiv.datasets import load_self_reports


def test_self_reports_hold_the_rows_of_an_independent_extract():
    reports, extract = load_self_reports(), load_table("nhanes_body")
    ours = np.column_stack([reports.data, reports.x_true[:, :2], reports.target])
    columns = ["height", "weight", "age", "male", "height_gold", "weight_gold", "waist"]
    rows = {tuple(row) for row in np.round(ours, 1)}
    # The extract has fewer rows, as it also needs blood tests. Its rounding moves a few values.
    assert np.mean([tuple(row) in rows for row in extract[columns].round(1).to_numpy()]) > 0.98


def test_self_reports_hold_no_codes_for_missing_answers():
    reports = load_self_reports()
    assert np.isfinite(reports.data).all()
    assert (reports.data[:, :2].max(axis=0) < [230, 250]).all()
    assert_array_equal(reports.data[:, 2:], reports.x_true[:, 2:])


def test_self_reports_as_frames():
    arrays, frames = load_self_reports(), load_self_reports(as_frame=True)
    assert list(frames.data) == list(frames.x_true) == arrays.feature_names
    for name in "data", "x_true", "target":
        assert_allclose(frames[name], arrays[name])
