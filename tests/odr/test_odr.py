"""The adapter, against SciPy's own tests where they are installed, and against odrpack."""

import copy
import importlib.util
import pickle
import sys
from pathlib import Path

import numpy as np
import odrpack
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from sklearn_eiv import odr

pytestmark = pytest.mark.filterwarnings("error::sklearn_eiv.odr.OdrWarning")

SCIPYS = Path(scipy.__file__).parent / "odr" / "tests" / "test_odr.py"
# The manual lists these too.
INTERNALS = {"test_work_ind", "test_output_file_overwrite"}
UNCONVERGED = {
    "test_explicit",
    "test_implicit",
    "test_lorentz",
    "test_pearson",
    "test_ticket_11800",
}


@pytest.fixture
def scipys_tests(monkeypatch):
    if not SCIPYS.exists():
        pytest.skip("this SciPy has no tests of scipy.odr")
    monkeypatch.setitem(sys.modules, "scipy.odr", odr)
    spec = importlib.util.spec_from_file_location("scipys_odr_tests", SCIPYS)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_scipys_own_tests(scipys_tests):
    suite = scipys_tests.TestODR()
    names = {name for name in dir(suite) if name.startswith("test_")} - INTERNALS - UNCONVERGED
    for name in sorted(names):
        getattr(suite, name)()
    assert len(names) >= 10


def test_those_that_pin_unconverged_digits_agree_in_the_others(scipys_tests):
    """ODRPACK stops about 1e-3 of a standard error short of the minimum."""

    def near(found, expected, **_):
        assert_allclose(found, expected, rtol=2e-3, atol=1e-6)

    scipys_tests.assert_array_almost_equal = scipys_tests.assert_allclose = near
    for name in UNCONVERGED:
        getattr(scipys_tests.TestODR(), name)()


def two_responses(beta, x):
    return np.array([beta[0] * x[0] + beta[1] * x[1] ** 2, np.exp(beta[2] * x[0]) + beta[1] * x[1]])


def points(n=12):
    rng = np.random.default_rng(0)
    true = rng.uniform(1, 3, (2, n))
    return rng.normal(true, 0.05), rng.normal(two_responses([2, 1, 0.5], true), 0.1)


def weights(shape):
    scale, matrix = np.random.default_rng(1).uniform(1, 3, (2, 12)), np.array([[3, 1], [1, 2.0]])
    return {
        "number": 3.0,
        "d": scale[:, 0],
        "d, d": matrix,
        "d, n": scale,
        "d, d, n": matrix[:, :, None] * scale[0],
    }[shape]


SHAPES = ["number", "d", "d, d", "d, n", "d, d, n"]


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("we", "wd"), list(zip(SHAPES, np.roll(SHAPES, 2), strict=True)))
def test_every_shape_of_weights_against_odrpack(we, wd, fixed):
    (x, y), we, wd = points(), weights(we), weights(wd)
    # ODRPACK moves fixed cells if wd is a matrix, so that case has a test of its own.
    fixed &= np.shape(wd)[:2] != (2, 2)
    ifixx, ifixb = (np.arange(24).reshape(2, 12) % 5 > 0, [1, 0, 1]) if fixed else (None, None)
    ours = odr.ODR(
        odr.Data(x, y, we, wd), odr.Model(two_responses), [1, 1, 1], ifixb=ifixb, ifixx=ifixx
    ).run()
    held = {"fix_x": ~ifixx, "fix_beta": np.equal(ifixb, 0)} if fixed else {}
    we, wd = (np.ascontiguousarray(w) if np.ndim(w) else w for w in (we, wd))
    theirs = odrpack.odr_fit(
        lambda x, beta: two_responses(beta, x),
        x,
        y,
        np.ones(3),
        weight_x=wd,
        weight_y=we,
        sstol=1e-15,
        diff_scheme="central",
        **held,
    )
    for name in (
        "beta",
        "sd_beta",
        "cov_beta",
        "res_var",
        "sum_square",
        "sum_square_delta",
        "delta",
        "eps",
    ):
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=1e-6, err_msg=name
        )
    assert_allclose(ours.y, two_responses(ours.beta, ours.xplus), rtol=1e-6)


def test_fixed_cells_with_a_matrix_of_weights():
    (x, y), wd, free = points(), weights("d, d"), np.arange(24).reshape(2, 12) % 5 > 0
    ours = odr.ODR(odr.Data(x, y, wd=wd, fix=free), odr.Model(two_responses), [1, 1, 1]).run()

    def residuals(unknowns):
        delta = unknowns[3:].reshape(2, 12) * free
        return np.append(
            two_responses(unknowns[:3], x + delta) - y, np.linalg.cholesky(wd).T @ delta
        )

    peer = optimize.least_squares(residuals, np.append([1, 1, 1], 0 * x), ftol=1e-14)
    assert_allclose([*ours.beta, ours.sum_square], [*peer.x[:3], 2 * peer.cost], rtol=1e-5)


def test_standard_deviations_and_covariances_become_weights():
    x, y = points()
    covariance = weights("d, d, n")
    data = copy.deepcopy(odr.RealData(x, y, sx=[0.5, 2], covy=covariance, meta={"name": "mine"}))
    assert_allclose(data.wd, [4, 0.25])
    assert_allclose(data.we[:, :, 3], np.linalg.inv(covariance[:, :, 3]))
    assert data.name == "mine"


def test_a_standard_deviation_of_zero_fixes_its_column():
    x, y = points()
    model = odr.Model(two_responses)
    exact = odr.ODR(odr.RealData(x, y, sx=[0, 1]), model, [1, 1, 1]).run()
    assert_allclose(exact.beta, odr.ODR(odr.Data(x, y, fix=[0, 1]), model, [1, 1, 1]).run().beta)
    assert_array_equal(exact.delta[0], 0)


LINE = odr.Data([1.0, 2, 3, 4, 5, 6], [1.1, 2.3, 2.9, 4.2, 5.1, 5.8])


def test_no_iterations_give_the_results_at_the_start():
    still = odr.ODR(LINE, odr.unilinear, [1, 0], maxit=0).run()
    assert (still.info, still.stopreason) == (4, ["Iteration limit reached"])
    assert_allclose([*still.beta, still.sum_square, still.cov_beta[0, 0]], [1, 0, 0.2, 2 / 17.5])


def test_a_stopped_job_restarts_even_after_pickling():
    job = odr.ODR(LINE, odr.unilinear, [1, 0], maxit=0)
    job.run()
    assert job.restart(1).info == 4 and job.output.sum_square < 0.07
    whole = pickle.loads(pickle.dumps(job)).restart()
    assert whole.stopreason == ["Sum of squares convergence"]
    assert_allclose(whole.beta, odr.odr(odr.unilinear.fcn, [1, 0], LINE.y, LINE.x)[0], rtol=1e-6)


@pytest.fixture
def least_squares_job():
    job = odr.ODR(LINE, odr.unilinear)
    job.set_job(fit_type=2, deriv=2)
    job.set_iprint(init=1, iter=1, iter_step=3, final=2)
    return job


def test_options_are_packed_into_digits(least_squares_job):
    assert (least_squares_job.job, least_squares_job.iprint) == (22, 1132)


def test_fit_type_2_is_least_squares(least_squares_job):
    plain = least_squares_job.run()
    coef, covariance = np.polyfit(LINE.x, LINE.y, 1, cov=True)
    assert_allclose([plain.beta, plain.sd_beta], [coef, np.sqrt(covariance.diagonal())])


def test_the_final_report_is_printed(least_squares_job, capsys):
    least_squares_job.run()
    assert "Reason(s) for Halting:\n  Sum of squares" in capsys.readouterr().out


@pytest.mark.parametrize(
    "model", [odr.quadratic, odr.exponential, odr.multilinear, odr.polynomial([1, 3])]
)
def test_the_ready_made_models_derivatives(model):
    job = odr.ODR(LINE, model)
    expected = job.run()
    job.set_job(deriv=2)
    assert_allclose(
        [job.run().beta, job.output.sd_beta], [expected.beta, expected.sd_beta], rtol=1e-5
    )


def test_a_function_may_hold_arrays_as_long_as_the_data():
    groups = np.array([0, 0, 0, 1, 1, 1])
    model = odr.Model(lambda beta, x, own: beta[own] * x**1.5, extra_args=[groups])
    found = odr.ODR(LINE, model, [1, 1]).run().beta
    apart = odr.ODR(odr.Data(LINE.x[3:], LINE.y[3:]), odr.Model(lambda b, x: b * x**1.5), [1]).run()
    assert_allclose(found[1], apart.beta[0], rtol=1e-6)


def run(function, start=(1, 1), deriv=0, data=LINE, **derivatives):
    job = odr.ODR(data, odr.Model(function, **derivatives), start)
    job.set_job(deriv=deriv)
    return job.run()


def test_the_function_can_stop_the_fit():
    def stop(beta, x):
        if beta[1] < 0.5:
            raise odr.OdrStop
        return beta[0] * x + beta[1]

    with pytest.raises(odr.OdrStop):
        run(stop)


def test_a_function_that_returns_nan_is_a_numerical_error():
    with pytest.warns(odr.OdrWarning, match="NaN"):
        assert run(lambda b, x: np.log(-b[0] * x)).stopreason == ["Numerical error detected"]


def test_redundant_parameters_are_reported():
    with pytest.warns(odr.OdrWarning, match="no effect"):
        output = run(lambda b, x: b[0] * b[1] * x)
    assert output.stopreason[0].startswith("Problem is not full rank")


def test_a_start_where_the_function_is_flat_is_reported():
    with pytest.warns(odr.OdrWarning, match="no effect"):
        assert run(lambda b, x: b[0] * np.exp(-((x - b[1]) ** 2)), (1, 99)).info == 14


def test_bad_functions_and_data_are_named():
    for arguments, message in [
        ({"function": lambda b, x: x[:2]}, "fcn does not output"),
        ({"deriv": 2, "fjacb": odr.exponential.fjacb}, r"fjacb .* beta\[0\]"),
        ({"deriv": 2, "fjacd": odr.exponential.fjacd}, "fjacd is not"),
        ({"data": odr.Data(LINE.x, LINE.y, we=[1, 2])}, "we has shape"),
        ({"data": odr.Data(LINE.x, LINE.y[1:])}, "last axis"),
        ({"data": odr.RealData(LINE.x, LINE.y, 0, 0)}, "no error"),
    ]:
        with pytest.raises(odr.OdrError, match=message):
            run(**{"function": odr.unilinear.fcn, **arguments})


@pytest.mark.parametrize("name", ["work", "iwork", "rptfile", "errfile"])
def test_odrpacks_work_arrays_and_files_are_refused(name):
    with pytest.raises(odr.OdrError, match=f"^{name} belongs"):
        odr.ODR(LINE, odr.unilinear, **{name: "given"})


def test_the_output_has_no_index_of_work_arrays():
    with pytest.raises(AttributeError, match="work_ind belongs"):
        _ = run(odr.unilinear.fcn).work_ind
