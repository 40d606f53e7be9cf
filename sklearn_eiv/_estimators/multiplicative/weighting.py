"""From the ``weighting`` that the user asks for to the exponents of the weighted equations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special

from ..._blocks.design import Design
from ..._blocks.rows import Block, Partition, Rows
from ..._covariance.sandwich import OfBlock, influence_sandwich
from ..._utils.linalg import Array, quadratic_forms
from ..._utils.params import MAX_DEGREE, check_between, check_choice
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning
from .term_errors import TermErrors
from .weighted import EquationFamily, make_family

_EXPONENTS = 0.25, 0.5, 0.75, 1.0, 1.5  # that "auto" tries, as multiples of the degree
# The search fits once for each column and exponent, so these two limits bound its cost.
_SEARCH_ROWS = 20_000
_SEARCH_COLUMNS = 10
# A choice must shorten the intervals by this share, so that chance alone does not make it.
_LEAST_GAIN = 0.06
# No slope's interval may grow by this share, so that none pays for the others' gain.
_LARGEST_LOSS = 0.02
# A false alarm costs most where Hwang's estimate is furthest off, so the test is strict.
_HAUSMAN_LEVEL = 5e-4
_STEEPER = 1.5  # the multiple of the exponents that gives that test its second rival

_SLOPES_CHANGE = (
    "The slopes change with the weights by more than chance, so the relation is not of the fitted "
    "shape or the noise is not as stated. A weighted fit then describes the rows with small values."
)


@dataclass(frozen=True)
class Weighting:
    """The exponents to use, and what the user should be told about them."""

    family: EquationFamily
    exponents: Array  # (columns,) all zero for Hwang's unweighted fit
    notes: list[Warning] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    def describe(self, names: Sequence[str]) -> str:
        """Return the rows' weight in words, such as ``x0^-0.5``."""
        used = np.flatnonzero(self.exponents).tolist()
        powers = [f"{names[j]}^-{self.exponents[j]:g}" for j in used]
        return ", ".join(powers) or "nothing"


def check_weighting(weighting: object, errors: TermErrors, cov_type: str | None) -> None:
    """Refuse a value, or a combination, that cannot be fitted."""
    if isinstance(weighting, str):
        check_choice(weighting, "weighting", ("auto",))
    elif weighting != 0:
        check_between(weighting, "weighting, if not 0 or 'auto',", 0, 2 * MAX_DEGREE + 1)
    if errors.spec.factor_covariance.any():
        raise ValueError(
            "weighting needs fractional and negative moments of the noise, which "
            "noise_variance does not give. Give the law as noise=, such as "
            "scipy.stats.lognorm(0.2)."
        )
    if cov_type == "model":
        raise ValueError("weighting has only the sandwich: set cov_type='auto'.")


def choose_weighting(
    rows: Rows, design: Design, errors: TermErrors, shrink: float, weighting: str | float
) -> Weighting:
    """Return the exponents, after testing that the slopes do not depend on them."""
    family = make_family(design, errors, shrink)
    exponents = _choose_exponents(rows, family, weighting, errors.degree)
    if not (exponents.any() and design.dof > 0 and _slopes_change(rows, family, exponents)):
        return Weighting(family, exponents)
    if weighting == "auto":
        advice = f"{_SLOPES_CHANGE} So no weights were used."
        return Weighting(family, np.zeros_like(exponents), advice=[advice])
    message = f"{_SLOPES_CHANGE} Raise degree, or leave weighting out."
    return Weighting(family, exponents, notes=[ErrorModelWarning(cite("unsuited-method", message))])


def _choose_exponents(
    rows: Rows, family: EquationFamily, weighting: str | float, degree: int
) -> Array:
    """Return each column's exponent: zero unless it has a factor and is positive in every row."""
    n_columns = len(family.group)
    is_positive = rows.sum(partial(_count_not_positive, n_columns)) == 0
    eligible = is_positive & (family.group >= 0)
    if weighting != "auto":
        exponents = eligible * float(weighting)
        _check_moments_exist(family, exponents, weighting)
        return exponents

    # Each column must allow at least the smallest exponent of the search.
    for exponents in _EXPONENTS[0] * degree * np.eye(n_columns)[eligible]:
        _check_moments_exist(family, exponents, weighting)
    if eligible.any() and family.design.dof > 0:
        return _search_exponents(rows, family, np.flatnonzero(eligible), degree)
    return np.zeros(n_columns)


def _count_not_positive(n_columns: int, block: Block) -> Array:
    """Return how many rows are zero or less in each column. The columns are the first terms."""
    return (block.X[:, :n_columns] <= 0).sum(axis=0)


def _check_moments_exist(family: EquationFamily, exponents: Array, weighting: str | float) -> None:
    """Raise if the noise law lacks the negative moments that these exponents need."""
    if not family.at(exponents).exist:
        raise ValueError(
            f"weighting={weighting!r} needs moments of the noise law of order "
            f"{-2 * exponents.max():g} or so, which do not exist: the factor can be 0 or less, "
            "or comes too near 0. Give a positive law, such as a log-normal or a truncated "
            "normal, or leave weighting out."
        )


def _search_exponents(rows: Rows, family: EquationFamily, columns: Array, degree: int) -> Array:
    """Return the exponents that give the shortest intervals, choosing each column's in turn."""
    design = replace(family.design, leverage=True, clustered=False)
    family = replace(family, design=design)
    sample = _sample_rows(rows, stride=design.moments.count // _SEARCH_ROWS + 1)
    to_slopes = design.to_parameters()[int(design.fit_intercept) :]
    noisy = family.orders.any(axis=0)

    # The columns whose noise adds most to the residuals have most to gain.
    n_columns = len(family.group)
    naive_coef = design.whiten @ design.least_squares[:, 0]
    noise_effect = np.abs(naive_coef)[:n_columns] * design.moments.mean[:n_columns]
    candidates = columns[np.argsort(-noise_effect[columns], kind="stable")][:_SEARCH_COLUMNS]

    exponents = np.zeros(n_columns)
    unweighted = _log_widths(sample, family, exponents, to_slopes)
    best_change = 0.0  # of the noisy slopes' mean log width, from that of the unweighted fit
    for column in candidates:
        chosen = 0.0
        to_beat = best_change - _LEAST_GAIN
        for exponent in np.multiply(_EXPONENTS, degree):
            exponents[column] = exponent
            change = _log_widths(sample, family, exponents, to_slopes) - unweighted
            if change.max() < _LARGEST_LOSS and change[noisy].mean() < to_beat:
                chosen = exponent
                best_change = float(change[noisy].mean())
                to_beat = best_change - _LEAST_GAIN / 2
        exponents[column] = chosen
    return exponents


def _sample_rows(rows: Rows, stride: int) -> Partition:
    """Return every ``stride``-th row of each block, in memory."""
    pieces = rows.reduce(partial(_strided_blocks, stride), list.__add__)
    X, y, weight = map(np.concatenate, zip(*pieces, strict=True))
    return Partition(X, y, weight[:, None])


def _strided_blocks(stride: int, rows: Partition) -> list[tuple[Array, Array, Array]]:
    """Return X, y and the weights of those rows, block by block."""
    return [
        (block.X[::stride].copy(), block.y[::stride].copy(), block.counts[::stride])
        for block in rows.blocks()
    ]


def _log_widths(rows: Rows, family: EquationFamily, exponents: Array, to_slopes: Array) -> Array:
    """Return the log half-width of each slope's 95% interval: infinite if there is no such fit."""
    equations = family.at(exponents)
    if not equations.exist:
        return np.full(len(to_slopes), np.inf)
    _, compute_covariance = equations.solve(rows)
    covariance = compute_covariance()
    assert covariance.tails is not None
    # The floor keeps the logarithm finite when the fit is exact.
    variance = np.maximum(quadratic_forms(to_slopes, covariance.matrix), 1e-300)
    return np.log(special.stdtrit(covariance.tails.dof(to_slopes), 0.975) * np.sqrt(variance))


def _slopes_change(rows: Rows, family: EquationFamily, exponents: Array) -> bool:
    """Tell whether the slopes change with the weights, as they do if the shape is wrong.

    This is Hausman's test, against no weights and against steeper ones, with Bonferroni's bound
    over the noisy slopes.
    """
    design = replace(family.design, leverage=True)
    to_slopes = design.to_parameters()[int(design.fit_intercept) :][family.orders.any(axis=0)]
    probability = 1 - _HAUSMAN_LEVEL / 2 / len(to_slopes)
    equations = family.at(exponents)
    params, influence = equations.influence(rows)
    for multiple in (0, _STEEPER):
        rival = family.at(multiple * exponents)
        if not rival.exist:
            continue
        rival_params, rival_influence = rival.influence(rows)
        on_difference = partial(_difference, influence, rival_influence)
        covariance = influence_sandwich(rows, design, on_difference, equations.weights)
        assert covariance.tails is not None
        critical = special.stdtrit(covariance.tails.dof(to_slopes), probability)
        difference = to_slopes @ (params - rival_params)
        if (difference**2 > critical**2 * quadratic_forms(to_slopes, covariance.matrix)).any():
            return True
    return False


def _difference(first: OfBlock, second: OfBlock, block: Block) -> Array:
    return first(block) - second(block)
