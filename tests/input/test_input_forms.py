"""Input that must give the same answer as clean float64 arrays, for every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, answers, select
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import LinearRegression
from support import params

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import IdentificationWarning
from sklearn_eiv.metrics import error_model_scorer

every = pytest.mark.parametrize(**select())
seeded = settings(derandomize=True, max_examples=8, deadline=None, database=None)
tolerant = pytest.mark.filterwarnings(
    "ignore::sklearn_eiv.exceptions.ErrorModelWarning",
    "ignore::sklearn_eiv.exceptions.IdentificationWarning",
)


def to_pandas(values, dtype=float):
    index = [f"row {i}" for i in range(len(values))][::-1]
    if values.ndim == 1:
        return pd.Series(values, index).astype(dtype)
    return pd.DataFrame(values, index, NAMES).astype(dtype)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


FORMS = {
    "list": np.ndarray.tolist,
    "float32": lambda a: a.astype(np.float32),
    "object": lambda a: a.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "unmasked": lambda a: np.ma.array(a, mask=False),
    "pandas": to_pandas,
    "nullable": lambda a: to_pandas(a, "Float64"),
    "arrow": lambda a: to_pandas(a, "float64[pyarrow]"),
    "polars": lambda a: pl.Series(a) if a.ndim == 1 else pl.DataFrame(a, NAMES, orient="row"),
}


@pytest.mark.parametrize(**select(bare=True))
def test_containers_and_types(case, tmp_path):
    X, y, errors = case.data()
    weight = 1.0 + np.arange(len(y)) % 3
    clean = case.fit(X, y, weight, **errors)

    def memory_map(values):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, values)
        return np.load(path, mmap_mode="r")

    for name, form in {**FORMS, "memory map": memory_map}.items():
        model = case.fit(form(X), form(y), form(weight), **{k: form(v) for k, v in errors.items()})
        assert_allclose(answers(model), answers(clean), rtol=1e-8, err_msg=name)
        assert_allclose(
            model.predict(form(X)), clean.predict(X), rtol=1e-7, atol=1e-9, err_msg=name
        )


@tolerant
@pytest.mark.parametrize(**select(bare=True))
def test_integers_booleans_and_mixed_frames(case):
    X, y, errors = case.data()
    X, y, weight = np.round(X), np.round(y), np.arange(len(y)) % 4 > 0
    clean = answers(case.fit(X, y, weight.astype(float), **errors))
    types = {"dose": "int8", "age": "UInt8", "sex": "boolean"}
    frames = (
        X.astype(np.int8),
        pd.DataFrame(X, columns=NAMES).astype(types),
        pl.DataFrame(X, NAMES, orient="row").cast(
            {"dose": pl.Int8, "age": pl.UInt8, "sex": pl.Boolean}
        ),
    )
    for frame in frames:
        assert_allclose(
            answers(case.fit(frame, y.astype(np.int16), weight, **errors)), clean, rtol=1e-8
        )


@pytest.mark.parametrize(**select(lambda case: case.per_row))
def test_error_frames_are_matched_by_name(case):
    X, y, errors = case.data()
    clean, bars = answers(case.fit(X, y, **errors)), to_pandas(errors["x_error_std"])
    for frame in bars[NAMES[::-1]], bars[["dose"]], bars.add_suffix("_sd"):
        assert_allclose(
            answers(case.fit(to_pandas(X), y, **{**errors, "x_error_std": frame})), clean
        )


def test_error_frames_with_integer_labels_or_suffixes():
    case = CASES["york"]
    X, y, errors = case.data()
    frame, bars = (pd.DataFrame(values, columns=[7, 0, 3]) for values in (X, errors["x_error_std"]))
    model = case.fit(frame, y, **{**errors, "x_error_std": bars[[3, 7, 0]]})
    assert_allclose(answers(model), answers(case.fit(X, y, **errors)))
    with pytest.raises(ValueError, match="another order"):
        case.fit(
            to_pandas(X),
            y,
            x_error_std=to_pandas(errors["x_error_std"])[NAMES[::-1]].add_suffix("_sd"),
        )


@pytest.mark.parametrize(**select(lambda case: not case.classifier, bare=True))
def test_a_row_of_weight_zero_has_no_effect_however_wild(case):
    X, y, errors = case.data()
    clean = case.fit(X[1:], y[1:], **{name: value[1:] for name, value in errors.items()})
    X[0], y[0], weight = 1e9, 1e9 if case.counts else -1e9, np.arange(400) > 0
    model = case.fit(X, y, weight, **errors)
    assert_allclose(answers(model), answers(clean), rtol=1e-7)
    if case.gold or case.counts or case.penalised:
        return  # these have no scorer
    assert_allclose(
        error_model_scorer(model, X, y, weight), error_model_scorer(clean, X[1:], y[1:]), rtol=1e-6
    )


def test_every_form_of_a_constant_error():
    X, y, _ = CASES["additive"].data()
    frame, variances = to_pandas(X), [0.25, 1.0, 0.0]
    clean = eiv.AdditiveEIVRegressor(x_error_variance=variances).fit(X, y)
    for form in (
        np.diag(variances),
        {"age": 1, "dose": 0.25},
        {1: 1, -3: 0.25},
        pd.Series({"age": 1, "dose": 0.25}),
        pd.Series({1: 1, 0: 0.25}),
        pd.DataFrame(np.diag([1, 0.25]), ["age", "dose"], ["age", "dose"]),
        pl.Series(variances),
    ):
        assert_allclose(
            answers(eiv.AdditiveEIVRegressor(x_error_variance=form).fit(frame, y)), answers(clean)
        )


@every
def test_inputs_are_not_changed_and_a_column_of_y_is_accepted(case):
    X, y, errors = case.data()
    inputs = [X, y, np.ones(len(y)), *errors.values()]
    before = [values.copy() for values in inputs]
    model = case.fit(*inputs[:3], **errors)
    model.predict_interval(X, x_error_std=[0.1, 0, 0])
    for values, original in zip(inputs, before, strict=True):
        assert_array_equal(values, original)
    if not isinstance(model, eiv.OrthogonalEIVRegressor):
        with pytest.warns(DataConversionWarning):
            assert_allclose(answers(case.fit(X, y[:, None], **errors)), answers(model), rtol=1e-8)


@tolerant
@every
@seeded
@given(seed=st.integers(0, 99), powers=st.tuples(*[st.integers(-12, 12)] * 4))
def test_units_do_not_matter(case, seed, powers):
    # The classifier is only as indifferent to units as its base's optimiser.
    *sx, sy = 10.0 ** (np.array(powers) / (12 if case.classifier else 1))
    sy = 1 if case.classifier or case.counts else sy
    X, y, errors = case.data(seed)
    scaled = {
        name: value * (sy if name[0] == "y" else np.array(sx)) for name, value in errors.items()
    }
    model = case.build(sx[0], sy).fit(X * sx, y * sy, **scaled)
    terms = [1, sx[0], *[sx[0] ** 2] * case.curved, *sx[1:]]
    assert_allclose(answers(model) * terms / sy, answers(case.fit(X, y, **errors)), rtol=1e-6)


@tolerant
@every
@seeded
@given(seed=st.integers(0, 99), shifts=st.tuples(*[st.sampled_from([0, -300, 1e5, 1.7e9])] * 4))
def test_origins_do_not_matter(case, seed, shifts):
    shift = np.array(shifts) * [case.x_origin, 1, 1, not (case.classifier or case.counts)]
    shift = np.clip(shift, -30, 30) if case.classifier else shift
    X, y, errors = case.data(seed)
    moved = {
        name: value + shift[:3] * (name == case.gold) if value.ndim == 2 else value
        for name, value in errors.items()
    }
    near, far = case.fit(X, y, **errors), case.fit(X + shift[:3], y + shift[3], **moved)
    same = slice(1 + case.curved, None)
    assert_allclose(answers(far)[:, same], answers(near)[:, same], rtol=1e-5)
    if np.isfinite(near.covariance_).all():
        assert_allclose(
            far.predict_interval(X + shift[:3]) - shift[3], near.predict_interval(X), atol=1e-4
        )


@tolerant
@pytest.mark.parametrize(**select(lambda case: not (case.classifier or case.counts)))
@seeded
@given(seed=st.integers(0, 99))
def test_negating_y_negates_every_coefficient(case, seed):
    X, y, errors = case.data(seed)
    negated = answers(case.fit(X, -y, **errors)) * [[-1], [1]]
    assert_allclose(negated, answers(case.fit(X, y, **errors)), rtol=1e-6)


@tolerant
@every
@seeded
@given(seed=st.integers(0, 99))
def test_row_order_does_not_matter(case, seed):
    X, y, errors = case.data(seed)
    X[:, 0] += np.linspace(
        0, 1e-4, len(y)
    )  # SIMEX deals its draws by rank, so ties would move them
    order = np.argsort(y, kind="stable")
    shuffled = case.fit(
        X[order], y[order], **{name: value[order] for name, value in errors.items()}
    )
    compared = 2 if case.exact_weights else 1
    assert_allclose(
        answers(shuffled)[:compared], answers(case.fit(X, y, **errors))[:compared], rtol=1e-6
    )


@tolerant
@every
@seeded
@given(seed=st.integers(0, 99))
def test_weights_equal_repeats(case, seed):
    X, y, errors = case.data(seed)
    weight = np.random.default_rng(seed).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), weight)
    repeated = case.fit(X[rows], y[rows], **{name: value[rows] for name, value in errors.items()})
    weighted, (coef, stderr) = answers(case.fit(X, y, weight, **errors)), answers(repeated)
    assert_allclose(weighted[0], coef, rtol=1e-6)
    if case.exact_weights:
        assert_allclose(weighted[1], stderr, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.exceptions.InputWarning")
@every
def test_weights_that_sum_to_one(case):
    X, y, errors = case.data()
    weight = np.random.default_rng(0).uniform(1, 3, len(y))
    with pytest.warns(IdentificationWarning, match="weight_type"):
        shares = case.fit(X, y, weight / weight.sum(), **errors)
    coef, stderr = answers(case.fit(X, y, weight, **errors))
    # SIMEX splits rows by their counts, and the debiased fit leaves one out, so there n enters.
    slack = stderr.max() if case.simex or case.gold == "x_true" else 0
    assert_allclose(answers(shares)[0], coef, rtol=1e-6, atol=slack)
    assert np.isnan(shares.coef_stderr_).all()


@pytest.fixture(scope="module", params=select(lambda case: not case.classifier)["ids"])
def redundant(request):
    """The fit and its X with a collinear and a constant exact column added, and both without."""
    case = CASES[request.param]
    X, y, errors = case.data()
    wide = np.column_stack([X, 1 - X[:, 2], np.full(len(y), 0.1)])
    pad = {"pad_width": ((0, 0), (0, 2)), "constant_values": np.nan if case.gold else 0}
    more = {k: np.pad(v, **pad) if v.ndim == 2 else v for k, v in errors.items()}
    return case.fit(wide, y, **more), wide, case.fit(X, y, **errors), X


def test_redundant_columns_change_no_prediction(redundant):
    model, wide, reduced, X = redundant
    assert_allclose(model.predict(wide), reduced.predict(X), atol=1e-6)
    assert_allclose(model.predict_interval(wide), reduced.predict_interval(X), atol=1e-6)
    assert_allclose(
        model.predict(wide, x_error_std=[0.5, 0, 0, 0, 0]),
        reduced.predict(X, x_error_std=[0.5, 0, 0]),
        atol=1e-6,
    )


def test_redundant_columns_leave_the_other_coefficients_alone(redundant):
    model, _, reduced, _ = redundant
    assert_allclose(answers(model)[:, 1:-3], answers(reduced)[:, 1:-1], rtol=1e-6)


def test_redundant_columns_are_marked_in_the_summary(redundant):
    model = redundant[0]
    table = model.summary().to_frame()
    assert list(table.index[~table["identified"]]) == ["intercept", "x2", "x3", "x4"]
    assert str(model.summary()).count("not identified") == 4


def test_only_identified_contrasts_of_redundant_columns_can_be_tested(redundant):
    model, _, reduced, _ = redundant
    contrast = np.zeros(len(model.covariance_))
    contrast[-3:-1] = 1, -1
    assert_allclose(model.wald_test(contrast).pvalue, reduced.summary().pvalue[-1], rtol=1e-4)
    with pytest.raises(ValueError, match="unidentified"):
        model.wald_test(np.abs(contrast) * (contrast > 0))


PLAIN = [
    eiv.MultiplicativeEIVRegressor(),
    eiv.AdditiveEIVRegressor(),
    eiv.OrthogonalEIVRegressor(x_error_variance=0),
    eiv.BerksonPolynomialRegressor(degree=1, x_error_variance=0),
    eiv.YorkRegressor(),
    eiv.IntrinsicScatterRegressor(),
]
plain = pytest.mark.parametrize("model", PLAIN, ids=lambda model: type(model).__name__)


@plain
def test_longley(model):
    """Against the certified values of NIST's Statistical Reference Datasets."""
    data = sm.datasets.longley.load_pandas()
    certified = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-1, -2.02022980381683]
    certified += [-1.03322686717359, -0.511041056535807e-1, 1829.15146461355]
    assert_allclose(params(model.fit(data.exog, data.endog)), certified, rtol=1e-9)


@plain
def test_condition_number_1e7(model):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.column_stack([np.ones(200), rng.normal(size=(200, 5))]))[0]
    X = basis[:, 1:5] * np.geomspace(1, 1e-7, 4) @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    y = 3 + X @ [1, 2, 3, 4] + 1e-6 * basis[:, 5]
    assert_allclose(params(model.fit(X, y)), [3, 1, 2, 3, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        *PLAIN,
        eiv.OrthogonalEIVRegressor(),
        eiv.CharacteristicFunctionSlope(),
        eiv.SimexRegressor(LinearRegression()),
    ],
    ids=repr,
)
@pytest.mark.parametrize(("origin", "slope"), [(0, 2), (1.7e9, 2), (0.1, -1 / 3)])
def test_a_perfect_line(model, origin, slope):
    model.fit(origin + np.arange(6.0)[:, None], slope * np.arange(6.0))
    assert_allclose(model.coef_, slope, rtol=1e-12)
    assert_allclose(model.coef_stderr_, 0, atol=1e-9)
    assert "corrected" in str(model.summary())


@pytest.mark.filterwarnings("ignore:The scatter is estimated at 0")
@pytest.mark.parametrize("kind", [eiv.YorkRegressor, eiv.IntrinsicScatterRegressor])
@pytest.mark.parametrize("slope", [2, 0])
def test_a_perfect_line_with_error_bars(kind, slope):
    x = np.arange(6.0)
    model = kind(x_error_variance=0.01, y_error_variance=0.04).fit(x[:, None], 1 + slope * x)
    assert_allclose(params(model), [1, slope], atol=0.01)
    assert 0.04 < model.coef_stderr_[0] < 0.09


@tolerant
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.bare])
@seeded
@given(seed=st.integers(0, 99), power=st.integers(-12, 12), shift=st.sampled_from([0, -300, 1e5]))
def test_the_same_properties_without_standard_errors(name, seed, power, shift):
    case = CASES[name]
    X, y, gold = case.data(seed)
    # The classifier is only as indifferent to units and origins as its base's optimiser.
    unit = 10.0 ** (power / (12 if case.classifier else 3))
    shift = np.clip(shift, -30, 30) if case.classifier else shift
    unit = 1 if case.penalised else unit
    # Only least squares does without the logarithms of positive gold values.
    shift = 0 if case.gold == "x_true" and name != "wrapper gold" else shift
    moved_gold = {key: (values + shift) * unit for key, values in gold.items()}

    def result(model, X, unit=1, shift=0):
        if case.transformer:
            return model.transform(X)[:, 0] / unit - shift
        return getattr(model, "decision_function", model.predict)(X)

    expected, moved = result(case.fit(X, y, **gold), X), np.add(X, [shift, 0, 0]) * [unit, 1, 1]
    found = result(case.build(unit, 1).fit(moved, y, **moved_gold), moved, unit, shift)
    assert_allclose(found, expected, atol=1e-4)
    if name in ("wrapper", "elastic net"):
        # The others draw at random row by row, so these hold for them only on average.
        weight = np.random.default_rng(seed).integers(0, 4, len(y))
        rows = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(y)), weight))
        assert_allclose(answers(case.fit(X[rows], y[rows])), answers(case.fit(X, y, weight)))
