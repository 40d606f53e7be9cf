"""Whether a search over stated errors has identified the error.

Given the rows, every candidate is refitted to all of them. The search's pick must then fit well,
and clearly better than each candidate that states another error. Without the rows, only the
cross-validated scores can be judged, which is a weaker check.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.pipelines import defensive_copy
from .._base.record import Record
from .._base.refits import quiet_fit
from .._base.relation import Scored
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
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from ..results import p_clause
from .error_search import Search, searched_errors, stated_errors

# The two thresholds of the check on the rows. The pick must pass the joint test of the moment
# conditions at this level, and every rival's chi-square statistic must be larger by this margin.
# benchmarks/error_searches.py measures how often the verdict is then wrong.
_TEST_LEVEL = 0.01
_CHI_SQUARE_MARGIN = 6.0
# The characteristic-function conditions add up to six for each term, so wide models skip them.
_MAX_TERMS_FOR_CHARACTERISTIC = 20
# Two candidates are taken to have the same terms if those agree on this many rows.
_ROWS_COMPARED = 20

# The thresholds of the check on the scores. The levels are strict because the test is liberal on
# heavy tails.
_BEST_REJECTED_BELOW = 1e-4  # a smaller p-value rejects even the best candidate
_WORST_REJECTED_BELOW = 1e-5  # unless the worst candidate is rejected, the scores are flat
_MIN_SCORE_RANGE = 10  # they are also flat if the candidates' Fisher statistics differ by less
_MIN_LIKELIHOOD_RATIO = 4  # about the 5% point of chi-square with one degree of freedom

# A verdict's short reasons. Each also opens the warning that explains it.
_NO_RIVAL = "The candidates that could be fitted all state one error, so nothing was chosen"
_BAD_FIT = "Even the best candidate fits badly"
_TOO_FLAT = "The scores are too flat to choose an error model"
_WEAKER_CHECK = "Without X and y this is the weaker check"

_ADVICE = (
    "Measure the error on some rows (noise.from_validation, noise.from_replicates, "
    "ProxyEIVRegressor), or report inspection.sensitivity_curve."
)


@dataclass(frozen=True)
class Verdict:
    """Whether the error is identified, with warnings that say why not, or how weak the check is."""

    identified: bool
    notes: list[Warning]
    reason: str = ""  # the first warning in a few words, for a title


@dataclass(frozen=True)
class _CandidateFit:
    """A candidate that was fitted to all the rows, and tested on them."""

    record: Record
    misfit: float  # chi-square, or minus twice the log-likelihood
    conditions: Conditions | None = None
    first_terms: tuple[float, ...] = ()  # the first rows of the terms in those conditions

    def beats(self, rival: "_CandidateFit") -> bool:
        """Tell whether this candidate fits clearly better than a rival.

        A larger error makes the conditions noisier, and so easier to pass. One covariance must
        therefore judge both candidates, wherever both have the same terms.
        """
        if (
            self.conditions is not None
            and rival.conditions is not None
            and self.first_terms == rival.first_terms
            and len(self.conditions.kind) == len(rival.conditions.kind)
        ):
            gap = self.conditions.gap(rival.conditions)
            return gap >= _CHI_SQUARE_MARGIN and rival.misfit > self.misfit
        return rival.misfit >= self.misfit + _CHI_SQUARE_MARGIN


def judge(search: Search, X: object, y: object, params: Mapping[str, object]) -> Verdict:
    """Return the verdict on a search, from the rows if they are given, or else from the scores."""
    if (X is None) != (y is None) or (X is None and params):
        raise ValueError("Give both X and y, as they were given to the search.")
    if X is None:
        return _with_weaker_check_note(_judge_scores(search))
    refuse_lazy(native(X))
    # The groups were for the splitter.
    fit_params = {name: value for name, value in params.items() if name != "groups"}
    return _judge_rows(search, X, y, fit_params)


def _with_weaker_check_note(verdict: Verdict) -> Verdict:
    """Return the verdict with a last warning, that it rests on the scores alone."""
    message = (
        f"{_WEAKER_CHECK}: it sees only the scores, and on real tables it often endorses a wrong "
        "pick. Call error_model_is_identified(search, X, y)."
    )
    notes = [*verdict.notes, InputWarning(cite("search-verdict", message))]
    return Verdict(verdict.identified, notes, verdict.reason or _WEAKER_CHECK)


def _no_rival() -> Verdict:
    """Return the verdict on a search that had nothing to choose between."""
    note = IdentificationWarning(cite("search-verdict", f"{_NO_RIVAL}."))
    return Verdict(False, [note], _NO_RIVAL)


def _bad_fit(details: str) -> Verdict:
    """Return the verdict on a pick that the data reject. ``details`` continues the sentence."""
    note = ErrorModelWarning(cite("search-verdict", f"{_BAD_FIT}{details}"))
    return Verdict(False, [note], _BAD_FIT)


def _too_flat(search: Search, undecided: str = "") -> Verdict:
    """Return the verdict on a pick that is not clearly the best. ``undecided`` lists the ties."""
    if search.by_likelihood:
        cause = "The curve may be too straight"
    elif search.even_scatter:
        cause = (
            "True X may be near normal (for additive errors) or gamma-shaped (for multiplicative)"
        )
    else:
        cause = "True X may be near symmetric"
    message = (
        f"{_TOO_FLAT}. {undecided}{cause}, the rows too few, or the grid too fine or too narrow. "
        f"{_ADVICE}"
    )
    return Verdict(False, [IdentificationWarning(cite("search-verdict", message))], _TOO_FLAT)


def _judge_scores(search: Search) -> Verdict:
    """Return the verdict that the cross-validated scores alone support."""
    totals = search.scores * search.n_splits
    by_round = [
        totals[(search.rounds == number) & np.isfinite(totals)]
        for number in np.unique(search.rounds)
    ]
    by_round = [scores for scores in by_round if scores.size]
    if search.by_likelihood:
        # A flat curve rules out large variances, and leaves a plateau below them. So the best
        # score is compared with the median, and not with the worst.
        is_flat = all(
            2 * (scores.max() - np.median(scores)) < _MIN_LIKELIHOOD_RATIO for scores in by_round
        )
    else:
        # Fisher's rule combines the folds. A fold's score is twice the log of its p-value, so minus
        # the total is referred to chi-square with two degrees of freedom for each fold.
        dof = 2 * search.n_splits
        best_pvalue = special.chdtrc(dof, -by_round[-1].max())
        worst_pvalue = special.chdtrc(dof, -min(map(min, by_round)))
        if best_pvalue < _BEST_REJECTED_BELOW:
            return _bad_fit(
                f" ({p_clause(best_pvalue)}). The truth may lie off the grid, the relation may be "
                "curved, or the residual variance may depend on X, which misleads this scorer."
            )
        score_range = max(map(np.ptp, by_round))
        is_flat = worst_pvalue > _WORST_REJECTED_BELOW or score_range < _MIN_SCORE_RANGE
    return _too_flat(search) if is_flat else Verdict(True, [])


def _judge_rows(search: Search, X: object, y: object, params: Mapping[str, object]) -> Verdict:
    """Return the verdict that comes from refitting the candidates to all the rows."""
    winner = _fit_candidate(search, search.best, X, y, params)
    if isinstance(winner, str):
        raise ValueError(f"The search's pick cannot be fitted to these X and y. {winner}")

    scored = [i for i, score in enumerate(search.scores) if np.isfinite(score) or i == search.best]
    columns = winner.record.columns
    searched = searched_errors([stated_errors(search.configured(i), columns) for i in scored])
    if not searched:
        return _no_rival()
    # Each candidate's values of the searched errors, in the order of their names.
    errors = dict(zip(scored, zip(*searched.values(), strict=True), strict=True))

    # A halving search lists a candidate once for each round.
    distinct = {(errors[i], str(search.candidates[i])): i for i in scored}.values()
    outcomes = {
        i: _fit_candidate(search, i, X, y, params)
        for i in distinct
        if errors[i] != errors[search.best]
    }
    rivals = {i: fit for i, fit in outcomes.items() if isinstance(fit, _CandidateFit)}
    if not rivals:
        return _no_rival()

    if details := _describe_misfit(search, winner, list(rivals.values())):
        return _bad_fit(f"{details} {_ADVICE}")
    unbeaten = [i for i, rival in rivals.items() if not winner.beats(rival)]
    undecided = _describe_ties(list(searched), [errors[i] for i in [search.best, *unbeaten]])
    return _too_flat(search, undecided) if undecided else Verdict(True, [])


def _fit_candidate(
    search: Search, index: int, X: object, y: object, params: Mapping[str, object]
) -> _CandidateFit | str:
    """Return a candidate's fit to all rows with its test, or the message of a refusal to fit."""
    model = search.configured(index)
    outcome = quiet_fit(model, defensive_copy(model, X), y, params, 0)
    if isinstance(outcome, str):
        return outcome
    # A Pipeline's fit parameters carry the names of their steps.
    arguments = {name.rpartition("__")[2]: value for name, value in params.items()}
    errors = {name: arguments[name] for name in ROW_ERRORS if arguments.get(name) is not None}
    weight = arguments.get("sample_weight")
    record = record_of(outcome.estimator)
    fit, rows = scored_rows(outcome.estimator, X, y, weight, errors, "error_model_is_identified")
    record = record or Record(columns=Columns(rows.X.shape[1]))
    if search.by_likelihood:
        return _CandidateFit(record, -2 * fit.error_model_score(rows))

    residuals = fit.residuals_by_target(rows)
    first_terms = residuals[0][0].block.X[:_ROWS_COMPARED]
    kinds = _condition_kinds(search, fit, first_terms.shape[1])
    clusters = _cluster_codes(arguments.get("clusters"), weight)
    conditions = moment_conditions(residuals, fit.sampling, kinds, clusters)
    return _CandidateFit(record, conditions.test().statistic, conditions, tuple(first_terms.flat))


def _condition_kinds(search: Search, fit: Scored, n_terms: int) -> list[int]:
    """Return the kinds of moment condition that the scorer's and the fit's assumptions allow."""
    kinds = []
    if search.even_scatter:
        kinds.append(EVEN)
    if fit.errors_are_additive:
        kinds.append(SYMMETRIC)
    if n_terms <= _MAX_TERMS_FOR_CHARACTERISTIC:
        if search.even_scatter:
            kinds.append(INDEPENDENT)
        kinds.append(STRAIGHT)
    return kinds


def _cluster_codes(clusters: object, weight: object) -> Array | None:
    """Return the cluster of each row that has a positive weight, or None if none were given."""
    if clusters is None:
        return None
    codes = read_clusters(clusters).values[:, 0]
    if weight is None:
        return codes
    return codes[read_numbers(weight, "sample_weight").ravel() > 0]


def _describe_ties(names: list[str], tied: list[tuple[float | str, ...]]) -> str:
    """Return a sentence on the errors that differ among tied candidates, or "" if none does."""
    undecided = []
    decided = []
    for j, name in enumerate(names):
        values = sorted({errors[j] for errors in tied}, key=_numbers_first)
        if len(values) > 1:
            undecided.append(f"{name} could be {' or '.join(map(_as_text, values))}")
        else:
            decided.append(f"{name} is {_as_text(values[0])}")
    if not undecided:
        return ""
    aside = f" ({'; '.join(decided)}, whatever that is)" if decided else ""
    return f"The {'; '.join(undecided)}{aside}. "


def _numbers_first(value: float | str) -> tuple[bool, float | str]:
    return isinstance(value, str), value


def _as_text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _describe_misfit(search: Search, winner: _CandidateFit, rivals: list[_CandidateFit]) -> str:
    """Return the details that `_bad_fit` takes, or "" if the winner fits well."""
    conditions = winner.conditions
    if conditions is None or not winner.record.identified:
        # There is no test to rely on, so the fit's warnings decide.
        kinds = ErrorModelWarning, IdentificationWarning
        notes = [note for note in winner.record.notes if isinstance(note, kinds)]
        return f": {notes[0]}" if notes else ""
    pvalue = conditions.test().pvalue
    if pvalue >= _TEST_LEVEL:
        return ""
    cause = _likely_cause(search, conditions, rivals)
    return f" ({p_clause(pvalue)}){_name_worst_term(winner.record, conditions)}. {cause}"


def _likely_cause(search: Search, conditions: Conditions, rivals: list[_CandidateFit]) -> str:
    """Return sentences on which assumption fails, from the conditions that no candidate meets."""
    if not np.isin(SYMMETRIC, conditions.kind):
        return "The scatter may be uneven, the relation curved, or the truth off the grid."
    candidates = [conditions]
    candidates += [rival.conditions for rival in rivals if rival.conditions is not None]

    def any_candidate_passes(kinds: list[int]) -> bool:
        return max(candidate.test(kinds).pvalue for candidate in candidates) >= _TEST_LEVEL

    if any_candidate_passes([SYMMETRIC, STRAIGHT]):
        if search.even_scatter:
            return (
                "The conditions that need even scatter disagree with those that need symmetric "
                "errors. If the scatter may be uneven, search again with "
                "make_error_model_scorer(even_scatter=False); otherwise the errors may be skewed."
            )
        return "The conditions disagree: the relation may be curved, or the errors skewed."
    cause = (
        "No candidate suits a straight relation with symmetric errors: the relation may be "
        "curved, the errors skewed or growing with X, or the truth off the grid."
    )
    if not any_candidate_passes([EVEN, INDEPENDENT]):
        cause += " The scatter may be uneven too."
    return cause


def _name_worst_term(record: Record, conditions: Conditions) -> str:
    """Return a clause that names the term with the smallest p-value, or "" if it has no name."""
    names = record.scored_terms
    term = min(np.unique(conditions.term), key=lambda j: conditions.test(term=j).twice_log_pvalue)
    return f", most of all in {names[term]!r}" if term < len(names) else ""
