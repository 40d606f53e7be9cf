"""Correct the rows, then fit ordinary clones of the user's estimator to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse, special, stats
from sklearn.base import BaseEstimator

from ..._base.affine import is_least_squares, probe_affine
from ..._base.notes import inside_wrapper
from ..._base.refit import final_step, guarded, seeded_clone, to_final_step
from ..._base.true_values import draw_given
from ..._core.linalg import Array
from ..._core.parallel import run_tasks
from ..._core.questions import cite
from ..._input.mixed import read_terms, stack_rows, with_columns
from ..._input.raw import Cells, RawErrors
from ...exceptions import ErrorModelWarning, IdentificationWarning
from .affine import Matched, matched_rows
from .kinds import can_stack, is_linear, last_step_weight, weight_parameter

NOT_AFFINE = (
    "method='moments' is right only if the last step is least squares, with or without a penalty, "
    "and the earlier steps are affine in the noisy columns. This estimator is not, so much of the "
    "bias may remain. Use method='auto'."
)


@dataclass(frozen=True)
class Problem:
    """The checked arguments of ``fit``."""

    estimator: BaseEstimator
    cells: Cells
    y: Array
    errors: RawErrors
    params: dict[str, object]  # for the estimator's fit, weights among them
    classes: bool

    @property
    def positions(self) -> list[int]:
        return np.flatnonzero(self.errors.noisy).tolist()

    @property
    def readings(self) -> Array:
        return self.cells.matrix(self.positions)

    def table(self, values: Array | None) -> object:
        """X with these values in its noisy columns. It is ours to spoil."""
        X = self.cells.table.values
        if values is None and not self.positions:
            return guarded(None, X)
        values = self.readings.copy() if values is None else values
        return guarded(None, with_columns(X, self.positions, values))

    def fit(self, seed: int, values: Array | None = None) -> BaseEstimator:
        with inside_wrapper():
            return seeded_clone(self.estimator, seed).fit(
                self.table(values), self.y.copy(), **self.params
            )

    def exact_terms(self, plain: BaseEstimator) -> Array | sparse.csr_array:
        """The last step's input, with each noisy column held at one of its own values."""
        ordered = np.sort(self.readings, axis=1)
        middle = [row[np.isfinite(row).sum() // 2] for row in ordered]
        held = np.broadcast_to(np.array(middle)[:, None], ordered.shape)
        return read_terms(to_final_step(plain, self.table(held)))


@dataclass(frozen=True)
class Correction:
    """The fitted clones."""

    method: str
    models: list[BaseEstimator]
    plain: BaseEstimator | None  # fitted to the rows as given, if the last step is linear
    affine: bool  # whether the predictions are least squares, and affine in the noisy columns
    notes: list[Warning] = field(default_factory=list)


def correct(
    problem: Problem,
    method: str,
    n_draws: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: str | None,
) -> Correction:
    """Fit by the method asked for, or by the cheapest that is right."""
    seed, least_squares = int(rng.integers(2**31)), is_least_squares(problem.estimator)
    if not problem.positions:
        model = problem.fit(seed)
        used = method if method != "auto" else "moments" if least_squares else "impute"
        return Correction(used, [model], model, least_squares)
    complete, notes = not np.isnan(problem.readings).any(), list[Warning]()
    if method == "moments" and not complete:
        raise ValueError("method='moments' takes no NaN in the noisy columns. Use method='auto'.")
    plain = problem.fit(seed) if is_linear(problem.estimator) else None
    X = problem.cells.table.values
    affine = (
        least_squares and complete and probe_affine(plain, X, problem.positions, problem.readings)
    )
    if method == "moments" or (method == "auto" and affine):
        matched = _matched(problem, plain)
        # Sampling error moves the least of q variances by about this share of the error's.
        doubt = (2 + np.sqrt(len(matched.values))) * np.sqrt(2 / max(matched.dof, 1))
        sound = matched.room > 1 + doubt and matched.dof > len(problem.y) / 2
        notes += _doubts(matched, doubt, method == "moments" or sound)
        if method == "moments" or sound:
            notes += [ErrorModelWarning(cite("unsuited-method", NOT_AFFINE))] * (not affine)
            (model,) = run_tasks(partial(problem.fit, seed), [matched.values], None, progress)
            return Correction("moments", [model], plain, affine, notes)
    draws = _draws(problem, plain, n_draws, rng)
    if can_stack(problem.estimator) and set(problem.params) <= {
        weight_parameter(problem.estimator)
    }:
        models = run_tasks(partial(_stacked, problem, seed), [draws], None, progress)
    else:
        tasks = list(zip(rng.integers(2**31, size=n_draws).tolist(), draws, strict=True))
        models = run_tasks(partial(_fit_one, problem), tasks, n_jobs, progress)
    return Correction("impute", models, plain, affine, notes)


def _matched(problem: Problem, plain: BaseEstimator | None) -> Matched:
    cells, errors, w = problem.cells, problem.errors, problem.readings
    weight = np.ones(len(cells)) if errors.weight is None else errors.weight
    weight, pick = weight / weight.sum(), np.ix_(problem.positions, problem.positions)
    error = errors.mean_additive[pick] + errors.share[pick] * ((w * weight) @ w.T)
    # Steps such as PCA mix the raw columns anew when they are fitted again.
    numbers = [v for j, v in cells.numbers.items() if not (errors.noisy[j] or j in cells.unused)]
    raw = np.reshape([v for v in numbers if np.isfinite(v).all()], (-1, len(cells))).T
    exact = [raw] if plain is None else [raw, problem.exact_terms(plain)]
    return matched_rows(w, error, exact, _responses(problem).T, weight)


def _doubts(matched: Matched, doubt: float, used: bool) -> list[Warning]:
    if matched.room < 1 - doubt or (used and matched.room <= 1):
        message = (
            "The stated errors leave some noisy column, or combination of them, no variance of its "
            f"own beside the other columns: only {matched.room:.0%} of them would fit. They may be "
            "overstated, or the columns may be nearly collinear. Do not rely on the coefficients."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    if not used and matched.room <= 1 + doubt:
        message = (
            "Once the stated errors are taken out, the noisy columns have too little variance of "
            "their own for these rows to measure. So method_ is 'impute', which is steadier than "
            "corrected moments there, and leaves some of the bias."
        )
        return [IdentificationWarning(cite("collinear-columns", message))]
    if used and matched.left < 1 - 1e-9:
        message = (
            "The stated errors explain more scatter than the data have, so only "
            f"{min(matched.left, 0.999):.1%} of them was taken out in one direction. They may be "
            "overstated, or y may have almost no scatter of its own."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    return []


def _responses(problem: Problem) -> Array:
    """y as rows of numbers: its columns, or indicators of its classes."""
    y = problem.y
    if not problem.classes:
        return y.reshape(len(y), -1).T
    codes = np.unique(y, return_inverse=True)[1]
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)


def _draws(
    problem: Problem, plain: BaseEstimator | None, count: int, rng: np.random.Generator
) -> Array:
    given, index = [_responses(problem)], np.empty((len(problem.y), 0))
    if not problem.classes:
        # A few huge values of a skewed y would otherwise decide what it says of X.
        centred = given[0] - given[0].mean(axis=1, keepdims=True)
        scores = special.ndtri(stats.rankdata(given[0], axis=1) / (len(problem.y) + 1))
        given.append(scores[np.abs((centred**3).mean(axis=1)) > centred.std(axis=1) ** 3])
    if plain is not None and hasattr(final_step(plain), "coef_"):
        # What the exact terms explain of y says nothing of the noisy columns.
        index = problem.exact_terms(plain) @ np.atleast_2d(final_step(plain).coef_).T
        index = index[:, np.ptp(index, axis=0) > 1e-9 * np.abs(index).max(axis=0)]
    return draw_given(problem.cells, problem.errors, np.vstack(given), index.T, count, rng)


def _fit_one(problem: Problem, task: tuple[int, Array]) -> BaseEstimator:
    return problem.fit(*task)


def _stacked(problem: Problem, seed: int, draws: Sequence[Array]) -> BaseEstimator:
    """Earlier steps are fitted to one table, so that only the last sees a row more than once."""
    model, count = problem.fit(seed, draws[0]), len(draws)
    terms = stack_rows([to_final_step(model, problem.table(values)) for values in draws])
    weight = np.tile(last_step_weight(model, problem.params, len(problem.y)), count) / count
    final_step(model).fit(terms, np.concatenate([problem.y] * count), sample_weight=weight)
    return model
