"""From the ``weighting`` that the user asks for to the exponents of the weighted equations."""

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Rows
from ..._input.errors.noise_laws import group_laws, shifted_moments
from ..._utils.linalg import Array
from ..._utils.monomials import monomial_powers
from ..._utils.params import MAX_DEGREE, check_between, check_choice
from .solver import Factors, factor_orders
from .weighted import Family, best_exponents, least_exponent, positive_columns

BENDS = (
    "The slopes change with the weights by more than chance, so the relation is not of the fitted "
    "shape or the noise is not as stated. A weighted fit then describes the rows with small values."
)


def check_weighting(weighting: object, lacks_law: bool, by_model: bool) -> None:
    """Refuse a value, or a combination, that cannot be fitted."""
    if isinstance(weighting, str):
        check_choice(weighting, "weighting", ("auto",))
    elif weighting != 0:
        check_between(weighting, "weighting, if not 0 or 'auto',", 0, 2 * MAX_DEGREE + 1)
    if lacks_law:
        raise ValueError(
            "weighting needs fractional and negative moments of the noise, which "
            "noise_variance does not give. Give the law as noise=, such as "
            "scipy.stats.lognorm(0.2)."
        )
    if by_model:
        raise ValueError("weighting has only the sandwich: set cov_type='auto'.")


def make_family(
    design: Design, factors: Factors, noise: object, degree: int, shrink: float, additive: Array
) -> Family:
    """The equations for any exponents. Each quadrature is done once."""
    laws, known = group_laws(noise, len(factors.group)), dict[tuple[int, float], Array]()

    def moments(g: int, shift: float) -> Array:
        if (key := (id(laws[g]), shift)) not in known:
            known[key] = shifted_moments(laws[g], shift, 2 * degree + 1)
        return known[key]

    orders = factor_orders(factors, monomial_powers(len(factors.group), degree))
    return Family(design, factors.group, orders, moments, shrink, additive)


def choose_exponents(
    rows: Rows, family: Family, weighting: str | float | None, degree: int
) -> Array:
    """Each column's: zero unless it has a factor and is positive in every row."""
    used = positive_columns(rows, len(family.group)) & (family.group >= 0)
    auto = weighting == "auto"
    exponents = used * (least_exponent(degree) if auto else float(weighting or 0))
    for own in np.diag(exponents)[used] if auto else [exponents]:
        if not np.isfinite(family.at(own).share).all():
            raise ValueError(
                f"weighting={weighting!r} needs moments of the noise law of order "
                f"{-2 * own.max():g} or so, which do not exist: the factor can be 0 or less, "
                "or comes too near 0. Give a positive law, such as a log-normal or a truncated "
                "normal, or leave weighting out."
            )
    if auto and used.any() and family.design.dof > 0:
        return best_exponents(rows, family, np.flatnonzero(used), degree)
    return exponents * (not auto)
