import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from scipy import stats
from support import assert_calibrated, params, stderrs

from sklearn_eiv import StandardizedMajorAxisRegressor as Axis

X, Y = np.c_[1.0:11], np.array([3.0, 1, 6, 4, 9, 3, 8, 5, 11, 8])


def test_lmodel2():
    case, table = load_case("eagle_rays_major_axes")
    model = Axis().fit(*xy(case, table))
    check(case["further_answers"][0], params=params(model), slope_ci95=model.conf_int()[1])


either_sign = pytest.mark.parametrize("sign", [1, -1])


@either_sign
def test_a_worked_example(sign):
    model = Axis().fit(X, sign * Y)
    # The expected values are rounded to the digits shown.
    assert_allclose([model.coef_[0], model.coef_stderr_[0]], [sign * 1.042142, 0.27199], rtol=2e-5)
    assert_allclose(model.conf_int()[1], np.sort(sign * np.array([0.5891, 1.8435])), rtol=1e-4)
    assert_allclose(Axis(fit_intercept=False).fit(X, sign * Y).coef_, sign * 1.0519, rtol=1e-4)


@either_sign
def test_the_interval_ends_where_the_exact_test_rejects(sign):
    model = Axis().fit(X, sign * Y)
    assert_allclose([model.exact_test(end).pvalue for end in model.conf_int(0.9)[1]], 0.1)


@either_sign
def test_the_exact_test_is_pitmans(sign):
    peer = stats.pearsonr(Y - 0.7 * X[:, 0], Y + 0.7 * X[:, 0])
    assert_allclose(Axis().fit(X, sign * Y).exact_test([sign * 0.7]).pvalue, peer.pvalue)


@either_sign
def test_the_summary_tests_the_correlation(sign):
    model = Axis().fit(X, sign * Y)
    assert_allclose(
        [model.correlation_, model.summary().pvalue[1]], stats.pearsonr(X[:, 0], sign * Y)
    )


@either_sign
def test_the_exact_test_refuses_a_slope_of_the_other_sign(sign):
    model = Axis().fit(X, sign * Y)
    with pytest.raises(ValueError, match="sign"):
        model.exact_test(-sign)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_jackknife_in_memory_and_on_dask(fit_intercept):
    model = Axis(fit_intercept=fit_intercept, cov_type="jackknife")
    lines = []
    for i in range(10):
        x, y = np.delete(X, i), np.delete(Y, i)
        slope = y.std() / x.std() if fit_intercept else np.sqrt(y @ y / (x @ x))
        lines.append([(y.mean() - slope * x.mean()) * fit_intercept, slope])
    for rows in (X, Y), (da.from_array(X, (4, 1)), da.from_array(Y, 4)):
        assert_allclose(stderrs(model.fit(*rows)), 3 * np.std(lines, axis=0))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_intervals_cover(fit_intercept):
    rng, model, limits = np.random.default_rng(0), Axis(fit_intercept=fit_intercept), []
    for _ in range(400):
        x, y = rng.normal(rng.normal(5, 2, 20), 0.7, (2, 20))
        limits.append(model.fit(x[:, None], 3 * y).conf_int())
    assert_calibrated(limits, [0, 3] if fit_intercept else [3])
