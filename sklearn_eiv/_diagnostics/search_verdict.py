"""Whether a search over errors found anything."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.pipelines import defensive_copy, quiet_fit
from .._base.record import Record
from .._base.tool_interface import record_of, scored_rows
from .._input.clusters import read_clusters
from .._input.columns import Columns
from .._input.containers import native
from .._input.errors.constant import read_numbers
from .._input.errors.per_row import ROW_ERRORS
from .._input.fit_data import refuse_lazy
from .._solvers.moment_conditions import (
    EVEN,
    INDEPENDENT,
    STRAIGHT,
    SYMMETRIC,
    Conditions,
    moment_conditions,
)
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from ..results import p_clause
from .error_search import Search, searched_errors, stated_errors

LEVEL = 0.01  # at which the winner must pass the joint test
MARGIN = 6.0  # of chi-square, by which every rival must be worse
MAX_TERMS_FOR_WAVES = 20  # as each term adds six conditions

_MEASURE = (
    "Measure the error on some rows (noise.from_validation, noise.from_replicates, "
    "ProxyEIVRegressor), or report inspection.sensitivity_curve."
)
_NO_RIVAL = "The candidates that could be fitted all state one error, so nothing was chosen."
_WEAKER = (
    "Without X and y this is the weaker check: it sees only the scores, and on real tables it "
    "often endorses a wrong pick. Call error_model_is_identified(search, X, y)."
)


@dataclass(frozen=True)
class Verdict:
    """``notes`` say why it is False, or what it is worth."""

    identified: bool
    notes: list[Warning]


@dataclass(frozen=True)
class _Evidence:
    """What all the rows say of one candidate."""

    record: Record
    misfit: float  # chi-square, or minus twice the log-likelihood
    conditions: Conditions | None = None
    layout: tuple[float, ...] = ()  # some rows of the terms that those are about

    def beats(self, rival: "_Evidence") -> bool:
        """A larger error makes the conditions noisier, and so easier to pass. One covariance must
        therefore judge both, wherever both have the same terms.
        """
        own, other = self.conditions, rival.conditions
        if own and other and self.layout == rival.layout and len(own.kind) == len(other.kind):
            return own.gap(other) >= MARGIN and rival.misfit > self.misfit
        return rival.misfit >= self.misfit + MARGIN


def judge(search: Search, X: object, y: object, params: Mapping[str, object]) -> Verdict:
    """Judge by the rows if they are given, and otherwise by the scores."""
    if (X is None) != (y is None) or (X is None and params):
        raise ValueError("Give both X and y, as they were given to the search.")
    if X is None:
        doubts = _doubts_of_scores(search)
        return Verdict(not doubts, [*doubts, InputWarning(cite("search-verdict", _WEAKER))])
    refuse_lazy(native(X))
    # The groups were for the splitter.
    doubts = _doubts_of_rows(search, X, y, {k: v for k, v in params.items() if k != "groups"})
    return Verdict(not doubts, doubts)


def _doubts_of_scores(search: Search) -> list[Warning]:
    totals, numbers = search.scores * search.n_splits, search.rounds
    rounds = [totals[(numbers == i) & np.isfinite(totals)] for i in np.unique(numbers)]
    rounds = [own for own in rounds if own.size]
    if search.by_likelihood:
        # A flat curve rules out large variances, and leaves a plateau below them.
        flat = all(2 * (own.max() - np.median(own)) < 4 for own in rounds)
    else:
        # Fisher's rule combines the folds' p-values. The levels are strict because the test is
        # liberal on heavy tails.
        best, worst = special.chdtrc(
            2 * search.n_splits, [-rounds[-1].max(), -min(map(min, rounds))]
        )
        if best < 1e-4:
            message = (
                f"Even the best candidate fits badly ({p_clause(best)}). The truth may lie off the "
                "grid, the relation may be curved, or the residual variance may depend on X, which "
                "misleads this scorer."
            )
            return [ErrorModelWarning(cite("search-verdict", message))]
        flat = worst > 1e-5 or max(map(np.ptp, rounds)) < 10
    return [_too_flat(search, "")] * bool(flat)


def _too_flat(search: Search, which: str) -> Warning:
    reason = "True X may be near normal (for additive errors) or gamma-shaped (for multiplicative)"
    if search.by_likelihood:
        reason = "The curve may be too straight"
    elif not search.even_scatter:
        reason = "True X may be near symmetric"
    return IdentificationWarning(
        cite(
            "search-verdict",
            f"The scores are too flat to choose an error model. {which}{reason}, the rows too few, "
            f"or the grid too fine or too narrow. {_MEASURE}",
        )
    )


def _evidence(
    search: Search, index: int, X: object, y: object, params: Mapping[str, object]
) -> _Evidence | str:
    """Fit a candidate to all rows, and test it on them. A refusal is returned as its message."""
    model = search.configured(index)
    outcome = quiet_fit(model, defensive_copy(model, X), y, params, 0)
    if isinstance(outcome, str):
        return outcome
    own = {name.rpartition("__")[2]: value for name, value in params.items()}
    errors = {name: own[name] for name in ROW_ERRORS if own.get(name) is not None}
    tool, record = "error_model_is_identified", record_of(outcome.estimator)
    fit, rows = scored_rows(outcome.estimator, X, y, own.get("sample_weight"), errors, tool)
    record = record or Record(columns=Columns(rows.X.shape[1]))
    if search.by_likelihood:
        return _Evidence(record, -2 * fit.error_model_score(rows))
    parts = fit.residuals_by_target(rows)
    layout = parts[0][0].block.X[:20]
    kinds = [EVEN] * search.even_scatter + [SYMMETRIC] * fit.errors_are_additive
    if layout.shape[1] <= MAX_TERMS_FOR_WAVES:
        kinds += [INDEPENDENT] * search.even_scatter + [STRAIGHT]
    labels = None
    if own.get("clusters") is not None:
        weight = own.get("sample_weight")
        labels = read_clusters(own["clusters"]).values[:, 0]
        labels = (
            labels if weight is None else labels[read_numbers(weight, "sample_weight").ravel() > 0]
        )
    found = moment_conditions(parts, fit.sampling, kinds, labels)
    return _Evidence(record, found.test().statistic, found, tuple(layout.flat))


def _doubts_of_rows(
    search: Search, X: object, y: object, params: Mapping[str, object]
) -> list[Warning]:
    winner = _evidence(search, search.best, X, y, params)
    if isinstance(winner, str):
        raise ValueError(f"The search's pick cannot be fitted to these X and y. {winner}")
    columns, count = winner.record.columns, len(search.candidates)
    tried = [i for i in range(count) if np.isfinite(search.scores[i]) or i == search.best]
    searched = searched_errors([stated_errors(search.configured(i), columns) for i in tried])
    if not searched:
        return [IdentificationWarning(cite("search-verdict", _NO_RIVAL))]
    errors = dict(zip(tried, zip(*searched.values(), strict=True), strict=True))
    # A halving search lists a candidate once for each round.
    distinct = {(errors[i], str(search.candidates[i])): i for i in tried}.values()
    outcomes = {
        i: _evidence(search, i, X, y, params) for i in distinct if errors[i] != errors[search.best]
    }
    rivals = {i: found for i, found in outcomes.items() if isinstance(found, _Evidence)}
    if not rivals:
        return [IdentificationWarning(cite("search-verdict", _NO_RIVAL))]
    if failure := _failure(search, winner, list(rivals.values())):
        return [ErrorModelWarning(cite("search-verdict", f"{failure} {_MEASURE}"))]
    close = [i for i, rival in rivals.items() if not winner.beats(rival)]
    unknown, known = [], []
    for j, name in enumerate(searched):
        values = sorted({errors[i][j] for i in [search.best, *close]}, key=_order)
        if len(values) > 1:
            unknown.append(f"{name} could be {' or '.join(map(_words, values))}")
        else:
            known.append(f"{name} is {_words(values[0])}")
    settled = f" ({'; '.join(known)}, whatever that is)" if known else ""
    return [_too_flat(search, f"The {'; '.join(unknown)}{settled}. ")] * bool(unknown)


def _order(value: float | str) -> tuple[bool, float | str]:
    return isinstance(value, str), value


def _words(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _failure(search: Search, winner: _Evidence, rivals: list[_Evidence]) -> str:
    """Say which assumption the winner breaks, if any."""
    record, found = winner.record, winner.conditions
    if found is None or not record.identified:
        kinds = ErrorModelWarning, IdentificationWarning
        notes = [note for note in record.notes if isinstance(note, kinds)]
        return f"Even the best candidate fits badly: {notes[0]}" if notes else ""
    pvalue = found.test().pvalue
    if pvalue >= LEVEL:
        return ""
    tables = [found, *(rival.conditions for rival in rivals if rival.conditions is not None)]
    even, symmetric = (
        max(table.test(kinds).pvalue for table in tables) >= LEVEL
        for kinds in ([EVEN, INDEPENDENT], [SYMMETRIC, STRAIGHT])
    )
    if not np.isin(SYMMETRIC, found.kind):
        cause = "The scatter may be uneven, the relation curved, or the truth off the grid."
    elif symmetric and search.even_scatter:
        cause = (
            "The conditions that need even scatter disagree with those that need symmetric errors. "
            "If the scatter may be uneven, search again with "
            "make_error_model_scorer(even_scatter=False); otherwise the errors may be skewed."
        )
    elif symmetric:
        cause = "The conditions disagree: the relation may be curved, or the errors skewed."
    else:
        cause = (
            "No candidate suits a straight relation with symmetric errors: the relation may be "
            "curved, the errors skewed or growing with X, or the truth off the grid."
        )
        cause += " The scatter may be uneven too." * (not even)
    return (
        f"Even the best candidate fits badly ({p_clause(pvalue)}){_worst(winner, found)}. {cause}"
    )


def _worst(winner: _Evidence, found: Conditions) -> str:
    names = winner.record.scored_terms
    term = min(np.unique(found.term), key=lambda j: found.test(term=j).twice_log_pvalue)
    return f", most of all in {names[term]!r}" if term < len(names) else ""
