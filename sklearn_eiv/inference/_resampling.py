"""Drawing the rows of a bootstrap or jackknife sample, and refitting on them.

There are three schemes, which differ in the unit that they draw: rows, whole clusters, or the
copies of rows that frequency weights stand for. Each can draw its units with replacement, and can
leave a group of them out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from .._base.record import Record
from .._base.refits import quiet_fit
from .._blocks.design import is_count
from .._covariance.clusters import ONE_CLUSTER, few_clusters
from .._input.clusters import read_clusters
from .._input.raw_tables import count_rows, labelled_rows, take_rows
from .._input.tables import check_aligned, is_pandas, read_table
from .._utils.linalg import Array
from .._utils.warnings import cite, warn
from ..exceptions import InputWarning

# With more units than this, the jackknife leaves them out in groups, which bounds its cost.
MAX_JACKKNIFE_FITS = 200
# Weights that add up to less than this, and to less than their number, cannot be counts. They may
# have been scaled to add up to 1.
_MIN_TOTAL_COUNT = 10

# A refit's statistic and its warnings, or the message of its refusal to fit.
Outcome: TypeAlias = tuple[Array, list[Warning]] | str


class Task(NamedTuple):
    """One refit: on a bootstrap sample, or on a jackknife sample if ``left_out`` is given."""

    seed: np.random.SeedSequence
    left_out: Array | None = None  # positions among the scheme's units


@dataclass(frozen=True)
class _Sample:
    """The rows of one refit."""

    rows: Array
    weights: dict[str, Array] = field(default_factory=dict)  # new counts, by their fit parameter
    cluster_labels: Array | None = None


@dataclass(frozen=True)
class _RowScheme:
    """Resample single rows."""

    n_units: int

    def resample(self, rng: np.random.Generator) -> _Sample:
        return _Sample(rng.integers(self.n_units, size=self.n_units))

    def leave_out(self, units: Array, rng: np.random.Generator) -> _Sample:
        return _Sample(np.delete(np.arange(self.n_units), units))


@dataclass(frozen=True)
class _ClusterScheme:
    """Resample whole clusters."""

    cluster_rows: list[Array]

    @property
    def n_units(self) -> int:
        return len(self.cluster_rows)

    def resample(self, rng: np.random.Generator) -> _Sample:
        return self.sample_of(rng.integers(self.n_units, size=self.n_units))

    def leave_out(self, units: Array, rng: np.random.Generator) -> _Sample:
        return self.sample_of(np.delete(np.arange(self.n_units), units))

    def sample_of(self, clusters: Array) -> _Sample:
        """Return these clusters' rows, with new labels: one that is drawn twice counts as two."""
        members = [self.cluster_rows[cluster] for cluster in clusters]
        labels = np.repeat(np.arange(len(clusters)), list(map(len, members)))
        return _Sample(np.concatenate(members), cluster_labels=labels)


@dataclass(frozen=True)
class _CountScheme:
    """Resample the copies of rows that frequency weights stand for, without making the copies."""

    param_name: str  # the fit parameter that holds the weights
    counts: Array

    @property
    def n_units(self) -> int:
        return min(round(self.counts.sum()), MAX_JACKKNIFE_FITS)

    def resample(self, rng: np.random.Generator) -> _Sample:
        total = self.counts.sum()
        return self.sample_of(rng.multinomial(round(total), self.counts / total))

    def leave_out(self, units: Array, rng: np.random.Generator) -> _Sample:
        """Return the sample without one copy or, if there are many, without a random group."""
        if self.counts.sum() > MAX_JACKKNIFE_FITS:
            # On average this removes as many copies as one group of the jackknife would hold.
            removed = rng.poisson(self.counts / MAX_JACKKNIFE_FITS)
        else:
            row = np.searchsorted(np.cumsum(self.counts), units[0] + 0.5)
            removed = np.arange(len(self.counts)) == row
        return self.sample_of(np.maximum(self.counts - removed, 0))

    def sample_of(self, counts: Array) -> _Sample:
        """Return the rows that have a copy, with their new counts."""
        rows = np.flatnonzero(counts)
        return _Sample(rows, weights={self.param_name: counts[rows]})


Scheme: TypeAlias = _RowScheme | _ClusterScheme | _CountScheme


def choose_scheme(
    record: Record | None, X: object, params: dict[str, object], cluster_rows: list[Array] | None
) -> Scheme:
    """Return the scheme that resamples clusters if there are any, else counts, else rows."""
    if cluster_rows is not None:
        return _ClusterScheme(cluster_rows)
    weight_names = [name for name in params if name.rpartition("__")[2] == "sample_weight"]
    # Survey weights go with their rows, as do the weights of an estimator that is not ours.
    if weight_names and record is not None and not record.sampling:
        name = weight_names[-1]
        if not np.isscalar(params[name]):
            return _CountScheme(name, _read_counts(params[name]))
    return _RowScheme(count_rows(X))


def rows_by_cluster(clusters: object, X: object) -> list[Array]:
    """Return the rows of each cluster, with the clusters in the order of their first rows."""
    labels = read_clusters(clusters)
    check_aligned({"X": labelled_rows(X), "clusters": labels})
    codes = labels.values[:][:, 0]
    order = np.argsort(codes, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    if len(members) < 2:
        raise ValueError(ONE_CLUSTER)
    for note in few_clusters(len(members)):
        warn(note)
    return sorted(members, key=lambda rows: rows[0])


def _read_counts(sample_weight: object) -> Array:
    """Return frequency weights as an array. Raise or warn if they do not look like counts."""
    counts = np.array(read_table(sample_weight, "sample_weight").values[:], dtype=float).ravel()
    total = float(counts.sum())
    n_weighted = int(np.count_nonzero(counts))
    if total < min(n_weighted, _MIN_TOTAL_COUNT):
        raise ValueError(
            f"sample_weight adds up to {total:.4g}, too little to be a count of rows to resample. "
            "For survey weights set weight_type='sampling'."
        )
    if not is_count(total, n_weighted):
        message = (
            "sample_weight is read as counts, and it is the copies of rows that are resampled. "
            "These weights are not whole numbers. For survey weights, exposures or precisions, "
            "resample whole rows with clusters=np.arange(len(y))."
        )
        warn(InputWarning(cite("weights-are-counts", message)))
    return counts


def jackknife_tasks(
    scheme: Scheme, seeds: list[np.random.SeedSequence], rng: np.random.Generator
) -> list[Task]:
    """Split the units into random groups, and return a task that leaves out each group."""
    n_groups = min(scheme.n_units, MAX_JACKKNIFE_FITS)
    groups = np.array_split(rng.permutation(scheme.n_units), n_groups)
    return [Task(seed, group) for seed, group in zip(seeds, groups, strict=False)]


@dataclass(frozen=True)
class Resampler:
    """The data and the estimator, as a function that runs one task. Workers receive it whole."""

    estimator: BaseEstimator
    X: object
    y: object
    params: dict[str, object]
    scheme: Scheme
    measure: Callable[[BaseEstimator], Array]

    def __call__(self, task: Task) -> Outcome:
        """Draw the task's sample, refit on it, and return the outcome."""
        rng = np.random.default_rng(task.seed)
        if task.left_out is None:
            sample = self.scheme.resample(rng)
        else:
            sample = self.scheme.leave_out(task.left_out, rng)
        X = take_rows(self.X, sample.rows)
        y = take_rows(self.y, sample.rows)
        row_params = self.row_params(sample)
        _share_index([X, y, *row_params.values()])
        outcome = quiet_fit(
            self.estimator, X, y, self.params | row_params, int(rng.integers(2**31))
        )
        if isinstance(outcome, str):
            return outcome
        return self.measure(outcome.estimator), outcome.notes

    def row_params(self, sample: _Sample) -> dict[str, object]:
        """Return the sample's values of the fit parameters that have a value for each row."""
        n_rows = count_rows(self.X)
        params: dict[str, object] = {}
        for name, value in self.params.items():
            if name.rpartition("__")[2] == "clusters":
                params[name] = sample.cluster_labels
            elif name in sample.weights:
                params[name] = sample.weights[name]
            elif count_rows(value) == n_rows:
                params[name] = take_rows(value, sample.rows)
        return params


def _share_index(tables: list[object]) -> None:
    """Give the first pandas object's index to the others, in place.

    The fit to all rows has checked their order, which resampled labels could no longer show.
    """
    labelled: list = [table for table in tables if is_pandas(table)]
    for table in labelled[1:]:
        table.index = labelled[0].index
