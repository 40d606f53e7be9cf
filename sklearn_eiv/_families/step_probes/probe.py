"""Check that an estimator's steps can be given corrected columns, and find those that it drops."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from ..._base.pipelines import Route, own_parts, routes
from ..._input.cells import Cells
from ..._input.errors.spec import stated_parameters
from ..._input.raw_tables import take_rows, with_changes
from ..._input.tables import table_column
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, PreprocessingWarning
from .chains import PLAIN_STEPS, REFUSALS, Chain, fit_chain
from .codes import coded_columns, masked_value
from .selectors import settling_selectors
from .unused import unused_columns

_TRIAL_ROWS = 100  # enough to see that the steps give a table at all


@dataclass(frozen=True)
class Probe:
    """An estimator whose transformers have been tried on the raw table."""

    estimator: BaseEstimator  # a clone, whose column selectors have made their choices
    routes: list[Route]
    chains: dict[int, Chain]  # by the position of the route; plain steps have none
    failure: str | None  # why some route's steps could not be tried

    def coded_columns(self, cells: Cells, positions: Sequence[int]) -> list[int]:
        """Return those of some numeric columns of which any value is matched exactly."""
        coded = {
            j for chain in self.chains.values() for j in coded_columns(chain, cells, positions)
        }
        # Some boosting libraries take a missing-value code themselves.
        for route in self.routes:
            code = getattr(route.model, "missing", None)
            if isinstance(code, int | float) and not route.steps:
                coded.update(j for j in positions if (cells.numbers[j] == code).any())
        return sorted(coded)

    def unused_columns(self, cells: Cells) -> frozenset[int]:
        """Return the columns that every route drops."""
        dropped = set(range(cells.columns.count))
        for k, route in enumerate(self.routes):
            if not isinstance(route.model, DummyClassifier | DummyRegressor):
                dropped &= unused_columns(self.chains[k], cells) if k in self.chains else set()
        # A model that reads no column at all is corrected as any other is.
        return frozenset(dropped if len(dropped) < cells.columns.count else ())


def probe_steps(estimator: BaseEstimator, cells: Cells, y: Array) -> Probe:
    """Fit copies of the transformers, at any depth in the estimator, to all the rows."""
    copy = clone(estimator)
    X = cells.table.values
    chains = {}
    failure = None
    with settling_selectors(copy, cells.columns):
        for k, route in enumerate(routes(copy)):
            if all(type(step) in PLAIN_STEPS for step in route.steps):
                continue
            # A transformed y keeps its order, but its values no longer look like classes.
            target = stats.rankdata(y, axis=0) / (len(y) + 1) if route.transforms_y else y
            # If a step fails, those before it are still tried.
            for stop in range(len(route.steps), 0, -1):
                try:
                    chain = fit_chain(route.steps[:stop], X, target)
                    chain.terms(take_rows(X, np.arange(min(len(cells), _TRIAL_ROWS))))
                except Exception as error:  # whatever it is, the real fit raises it if it matters
                    failure = failure or f"{type(error).__name__}: {error}"
                else:
                    chains[k] = chain
                    break
    return Probe(copy, routes(copy), chains, failure)


def check_steps(probe: Probe, cells: Cells, noisy: Sequence[int]) -> list[Warning]:
    """Raise if the steps would mistreat corrected columns. Return a warning if that is unknown."""
    _check_types_do_not_matter(probe, cells, noisy)
    for j in probe.coded_columns(cells, noisy):
        raise ValueError(
            f"A step treats values of the noisy column {cells.columns.labels[j]!r} as codes, "
            "as an encoder or an imputer's missing_values does, and corrected values would "
            "match none of them. Write missing readings as NaN, and give a noisy column to a "
            "scaler, splines or KBinsDiscretizer."
        )
    for chain, j in product(probe.chains.values(), noisy):
        if (value := masked_value(chain, cells, j)) is not None:
            message = (
                f"A step treats the value {value:g} of the noisy column "
                f"{cells.columns.labels[j]!r} as missing, but the correction takes it for a "
                "reading, and may be far off. Write such values as NaN before the fit."
            )
            return [PreprocessingWarning(cite("processed-columns", message))]
    if probe.failure is None:
        return []
    message = (
        f"The steps of the pipeline could not be fitted apart from it ({probe.failure}). So it was "
        "not checked whether they treat a noisy column's values as codes, or drop a column that "
        "was computed from one. Either would spoil the correction."
    )
    return [PreprocessingWarning(cite("nested-estimators", message))]


def _check_types_do_not_matter(probe: Probe, cells: Cells, noisy: Sequence[int]) -> None:
    """Raise if the steps pick other columns once the noisy ones are float64."""
    X = cells.table.values
    recast = [j for j in noisy if str(table_column(X, j).dtype).lower() != "float64"]
    if not recast or isinstance(X, np.ndarray):
        return
    floats = with_changes(X, {j: cells.numbers[j] for j in recast})
    for k, chain in probe.chains.items():
        width = chain.terms(X).shape[1]
        try:
            steps = probe.routes[k].steps[: len(chain.steps)]
            is_same = fit_chain(steps, floats, chain.y).terms(floats).shape[1] == width
        except REFUSALS:
            is_same = False
        if not is_same:
            raise ValueError(
                f"A step picks columns by their type, and the noisy column "
                f"{cells.columns.labels[recast[0]]!r} becomes float64 when it is corrected. "
                "Convert it to float64 first, or pick the columns by name."
            )


def check_corrected_once(estimator: BaseEstimator) -> list[Warning]:
    """Return a warning if some part of a wrapped estimator is told of errors too."""
    for part in own_parts(estimator):
        if type(part).__module__.startswith("sklearn_eiv.") and stated_parameters(part):
            message = (
                f"The wrapped {type(part).__name__} corrects for errors too, so they are taken out "
                "twice. State them on the wrapper alone, and wrap ordinary steps and models."
            )
            return [ErrorModelWarning(cite("nested-estimators", message))]
    return []
