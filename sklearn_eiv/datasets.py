"""Synthetic data with known truth, and two small published tables."""

from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ._input.columns import Columns
from ._input.errors.constant import ErrorSize, read_covariance, read_numbers
from ._utils.linalg import Array, psd_root
from ._utils.params import check_choice, check_flag, check_integer
from ._utils.random import Seed, make_generator
from .noise import ClippedNormal

__all__ = [
    "load_pearson_york",
    "load_self_reports",
    "make_additive",
    "make_berkson",
    "make_energy_survey",
]

_CM_PER_INCH = 2.54
_KG_PER_POUND = 0.45359237

_LOG_STD = 0.75  # the standard deviation of the lognormal law's logarithm
_MODE = 0.92  # the bimodal law is a mixture of two normal ones, at plus and minus this

# Each law has mean 0 and variance 1.
_LATENT_LAWS = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(-np.sqrt(3), np.sqrt(3), size),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "lognormal": lambda rng, size: (
        (rng.lognormal(-(_LOG_STD**2) / 2, _LOG_STD, size) - 1) / np.sqrt(np.expm1(_LOG_STD**2))
    ),
    "bimodal": lambda rng, size: rng.normal(
        rng.choice([-_MODE, _MODE], size), np.sqrt(1 - _MODE**2)
    ),
    "t3": lambda rng, size: rng.standard_t(3, size) / np.sqrt(3),
}

# The laws of Huwang and Huang's (2000) Tables 1 to 3. Each has variance 1.
_SETTING_LAWS = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(0, np.sqrt(12), size),
    "chi2": lambda rng, size: rng.chisquare(1, size) / np.sqrt(2),
}


def _read_std(variance: float, name: str) -> float:
    """Check a variance, and return its square root."""
    return float(np.sqrt(read_covariance(variance, name, Columns(1))[0, 0]))


def _read_coef(coef: ArrayLike) -> Array:
    """Return the coefficients as a vector of finite numbers, or raise."""
    values = np.atleast_1d(read_numbers(coef, "coef"))
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError(f"coef must be a list of finite numbers; got {coef!r}.")
    return values


def make_energy_survey(
    n_samples: int = 5979, *, return_truth: bool = False, random_state: Seed = None
) -> tuple:
    """Make a synthetic household energy survey, masked as in Hwang's section 4.

    The columns are ``gas`` and ``electric`` (the main fuel, if not oil), ``home_by_day``,
    ``roof_loss`` and ``wall_loss`` (area times degree days over insulation), and ``price``. The
    two losses share the factor that masks the degree days, and the price has its own. The masking
    is the paper's; the coefficients and the households are invented.

    Parameters
    ----------
    n_samples : int, default=5979
        The number of households.
    return_truth : bool, default=False
        Whether to return the truth as well.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    X : ndarray of shape (n_samples, 6)
        The masked predictors.
    y : ndarray of shape (n_samples,)
        Yearly energy use.
    truth : Bunch
        If asked for: ``X`` unmasked, ``coef``, ``intercept``, ``residual_variance``,
        ``feature_names``, and ``noise`` as `~sklearn_eiv.MultiplicativeEIVRegressor` takes it.

    Examples
    --------
    >>> from sklearn_eiv import MultiplicativeEIVRegressor
    >>> from sklearn_eiv.datasets import make_energy_survey
    >>> X, y, truth = make_energy_survey(return_truth=True, random_state=0)
    >>> MultiplicativeEIVRegressor(noise=truth.noise).fit(X, y).coef_.shape
    (6,)
    """
    n = check_integer(n_samples, "n_samples", 1)
    rng = make_generator(random_state)
    fuel = rng.choice(3, n, p=[0.25, 0.55, 0.2])  # oil, gas or electricity
    area = rng.lognormal(np.log(1.5), 0.25, n)
    degree_days = rng.uniform(2.5, 7.5, n)
    home_by_day = rng.random(n) < 0.55
    roof_loss = area * degree_days / rng.uniform(4, 9, n)
    wall_loss = area * degree_days / rng.uniform(2.5, 4.5, n)
    price = rng.normal(np.array([7.0, 5.5, 10.0])[fuel], 1.0)
    true = np.column_stack([fuel == 1, fuel == 2, home_by_day, roof_loss, wall_loss, price])

    coef = np.array([8.0, -20.0, 6.0, 18.0, 14.0, -4.0])
    intercept = 70.0
    variance = 144.0
    y = intercept + true @ coef + rng.normal(0, np.sqrt(variance), n)

    # One factor masks both losses, and another masks the price.
    noise = [([3, 4], ClippedNormal(0.15, 0.01, 0.6)), ([5], ClippedNormal(0.1, 0.1, 0.4))]
    X = true.copy()
    for columns, law in noise:
        X[:, columns] *= law.rvs((n, 1), rng)
    names = ["gas", "electric", "home_by_day", "roof_loss", "wall_loss", "price"]
    truth = Bunch(
        X=true,
        coef=coef,
        intercept=intercept,
        residual_variance=variance,
        noise=noise,
        feature_names=names,
    )
    return (X, y, truth) if return_truth else (X, y)


def make_additive(
    n_samples: int = 1000,
    *,
    coef: ArrayLike = (2.0,),
    intercept: float = 0.0,
    x_error_variance: ErrorSize = 0.5,
    residual_variance: float = 1.0,
    latent: str = "normal",
    latent_covariance: ErrorSize = 1.0,
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple:
    """Make a synthetic linear relation whose predictors have normal additive errors.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    coef : array-like of shape (n_features,), default=(2.0,)
        The true coefficients.
    intercept : float, default=0.0
        The true intercept.
    x_error_variance : float, array-like or dict, default=0.5
        The errors' variances or covariance.
    residual_variance : float, default=1.0
        The variance of y about the true relation.
    latent : {"normal", "uniform", "exponential", "lognormal", "bimodal", "t3"}, default="normal"
        The shape of true X, which has mean 0.
    latent_covariance : float or array-like, default=1.0
        The variances or covariance of true X.
    return_truth : bool, default=False
        Whether to return the truth as well.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The noisy predictors.
    y : ndarray of shape (n_samples,)
        The target.
    truth : Bunch
        If asked for: true ``X``, ``coef`` and ``intercept``.
    """
    n = check_integer(n_samples, "n_samples", 1)
    rng = make_generator(random_state)
    check_choice(latent, "latent", tuple(_LATENT_LAWS))
    slopes = _read_coef(coef)
    columns = Columns(len(slopes))
    latent_root = psd_root(read_covariance(latent_covariance, "latent_covariance", columns))
    true = _LATENT_LAWS[latent](rng, (n, latent_root.shape[1])) @ latent_root.T
    residual_std = _read_std(residual_variance, "residual_variance")
    y = intercept + true @ slopes + rng.normal(0, residual_std, n)
    error_root = psd_root(read_covariance(x_error_variance, "x_error_variance", columns))
    X = true + rng.standard_normal((n, error_root.shape[1])) @ error_root.T
    return (X, y, Bunch(X=true, coef=slopes, intercept=intercept)) if return_truth else (X, y)


def make_berkson(
    n_samples: int = 1000,
    *,
    coef: ArrayLike = (2.0, 1.0),
    intercept: float = 3.0,
    x_error_variance: float = 0.5,
    residual_variance: float = 0.5,
    settings: str = "normal",
    return_truth: bool = False,
    random_state: Seed = None,
) -> tuple:
    """Make a synthetic curve whose true predictor scatters round a setting.

    The defaults are the design of Huwang and Huang (2000), section 5.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    coef : array-like of shape (degree,), default=(2.0, 1.0)
        The coefficients of powers 1 to degree of the true value.
    intercept : float, default=3.0
        The true intercept.
    x_error_variance : float, default=0.5
        The variance of the true value round its setting.
    residual_variance : float, default=0.5
        The variance of y about the true curve.
    settings : {"normal", "uniform", "chi2"}, default="normal"
        The law of the settings, as in the paper's Tables 1, 2 and 3. Each has variance 1.
    return_truth : bool, default=False
        Whether to return the truth as well.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    X : ndarray of shape (n_samples, 1)
        The settings.
    y : ndarray of shape (n_samples,)
        The responses.
    truth : Bunch
        If asked for: true ``X``, ``coef`` and ``intercept``.
    """
    n = check_integer(n_samples, "n_samples", 1)
    rng = make_generator(random_state)
    check_choice(settings, "settings", tuple(_SETTING_LAWS))
    slopes = _read_coef(coef)
    X = _SETTING_LAWS[settings](rng, (n, 1))
    true = X + rng.normal(0, _read_std(x_error_variance, "x_error_variance"), (n, 1))
    y = np.polynomial.polynomial.polyval(true[:, 0], [intercept, *slopes])
    y += rng.normal(0, _read_std(residual_variance, "residual_variance"), n)
    return (X, y, Bunch(X=true, coef=slopes, intercept=intercept)) if return_truth else (X, y)


def load_pearson_york() -> Bunch:
    """Load the ten points of Pearson (1901) with the weights of York (1966).

    They are a textbook example of a line with an error bar on each coordinate, not measurements.

    Returns
    -------
    Bunch
        ``data`` and ``x_error_std`` of shape (10, 1), and ``target`` and ``y_error_std`` of shape
        (10,). The standard deviations are one over the root of York's weights.
    """
    x = [0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    x_weight = [1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]
    y_weight = [1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]
    return Bunch(
        data=np.array(x)[:, None],
        target=np.array(y),
        x_error_std=1 / np.sqrt(x_weight)[:, None],
        y_error_std=1 / np.sqrt(y_weight),
        feature_names=["x"],
    )


def load_self_reports(*, as_frame: bool = False) -> Bunch:
    """Load the heights and weights that US adults reported, with those that were then measured.

    The error is real. People overstate their height, and heavy people understate their weight. The
    rows are the adults of the National Health and Nutrition Examination Survey (NHANES) of 2017-18
    who have all of these values. They come without the survey's weights, so they do not describe
    the US population.

    The survey is by the National Center for Health Statistics, and is in the public domain. The
    values are taken from the copy in Russ Poldrack's ``nhanes`` package, version 0.5.1.

    Parameters
    ----------
    as_frame : bool, default=False
        Whether to return pandas objects, and not arrays.

    Returns
    -------
    Bunch
        ``data`` has the reported height (cm) and weight (kg), age in years up to 80, and 1 for
        men; ``feature_names`` names them. ``x_true`` has the same columns, with the measured
        height and weight. ``target`` is the measured waist (cm).

    Examples
    --------
    >>> from sklearn_eiv.datasets import load_self_reports
    >>> reports = load_self_reports()
    >>> reports.feature_names
    ['height', 'weight', 'age', 'male']
    >>> (reports.data - reports.x_true).mean(axis=0).round(1)
    array([ 1.7, -0.6,  0. ,  0. ])
    """
    check_flag(as_frame, "as_frame")
    with (files("sklearn_eiv") / "_data" / "self_reports.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    inches, pounds, height, weight, age, male, waist = table.T
    names = ["height", "weight", "age", "male"]
    reports = Bunch(
        data=np.column_stack([inches * _CM_PER_INCH, pounds * _KG_PER_POUND, age, male]),
        x_true=np.column_stack([height, weight, age, male]),
        target=waist.copy(),
        feature_names=names,
    )
    if as_frame:
        import pandas as pd

        reports.data = pd.DataFrame(reports.data, columns=names)
        reports.x_true = pd.DataFrame(reports.x_true, columns=names)
        reports.target = pd.Series(reports.target, name="waist")
    return reports
