"""What a proxy fit keeps, and the way there from the arguments of ``fit``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients_from_design import checked_covariance, common_statistics
from ..._base.record import Record
from ..._base.relation import NewRows
from ..._blocks.rows import Partition
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._diagnostics.gold_checks import are_apart, no_rows
from ..._diagnostics.preprocessing import find_trace, follows_other_steps
from ..._families.glm.coefficients import Naive, glm_coefficients
from ..._families.glm.record import GlmRecord
from ..._families.linear.fit import read_settings
from ..._families.linear.record import LinearRecord
from ..._input.class_labels import check_classes
from ..._input.fit_data import Data, Scan, scan
from ..._input.gold_rows import read_gold_probability, read_references, read_true_target
from ..._input.label_columns import EMPTY, LabelColumn, cell_values, is_empty, read_label_column
from ..._input.tables import read_table
from ..._solvers.glm import unbounded_parameters
from ..._solvers.glm_families import Family, logistic
from ..._utils.linalg import Array
from ..._utils.params import check_choice, check_one_description
from ..._utils.warnings import cite
from ...exceptions import PreprocessingWarning
from .fits import Sample
from .solver import ProxyFit, solve_proxy

_MAX_LABELS = 5  # distinct values of a checked column that may be a label


@dataclass(frozen=True, kw_only=True, eq=False)
class ProxyLineRecord(LinearRecord):
    method_: str
    is_proxy_: Array
    scatter_dof: float

    def fitted_dof(self, rows: NewRows) -> tuple[Array, float]:
        centred = self.calibrated(rows).latent - self.centre
        return self.coefficients.row_dof(self.covariance(), centred), self.scatter_dof


@dataclass(frozen=True, kw_only=True, eq=False)
class ProxyLogitRecord(GlmRecord):
    is_proxy_: Array


@dataclass(frozen=True)
class Solved:
    """What both records are made from."""

    base: Record
    fit: ProxyFit
    method: str
    proxies: Array
    naive_covariance: Array | None

    def _shared(self) -> dict:
        return vars(self.base) | {
            "method_": self.method,
            "is_proxy_": self.proxies,
            "latent_mean_": self.fit.latent_mean,
            "latent_covariance_": self.fit.latent_covariance,
            "observed_covariance": self.fit.latent_covariance,
            "centre": self.fit.estimate.fit.design.centre,
            "naive_covariance": self.naive_covariance,
        }

    def logit(self, classes: Array) -> ProxyLogitRecord:
        fit = self.fit.estimate.fit
        n_iter, unbounded = fit.found.n_iter, unbounded_parameters(fit.design, fit.found)
        return ProxyLogitRecord(
            **self._shared(), classes_=classes, n_iter_=n_iter, unbounded=unbounded
        )

    def line(self) -> ProxyLineRecord:
        own, naive = self.fit.estimate.fit.design, self.fit.naive.fit.design
        none = np.zeros((len(self.proxies) + 1,) * 2)
        inflation = [d.n / d.dof if d.dof > 0 else np.nan for d in (own, naive)]
        return ProxyLineRecord(
            **self._shared(),
            feature=int(self.proxies.argmax()),
            sample_size=own.n,
            scatter_dof=own.dof if own.dof > 0 else np.nan,
            error_mean=none,
            error_constant=none,
            error_factor=1.0,
            row_error_names=[],
            scatter_variance=self.fit.scatter,
            naive_variance=naive.residual_moment.diagonal() * inflation[1],
            inflation=inflation[0],
        )


def solve(
    estimator: BaseEstimator,
    data: Data,
    X: object,
    checked: Mapping[str, object],
    classes: Array | None = None,
) -> Solved:
    """Check the rest of a call of ``fit``, and solve. ``checked`` is x_true and the like."""
    check_one_description(x_true=checked.get("x_true"), x_repeat=checked.get("x_repeat"))
    name = next((name for name in ("x_true", "x_repeat") if name in checked), "")
    method = _read_method(estimator.method, checked)
    delta = estimator.cov_type == "delta" and classes is None
    options = estimator.predict_from, estimator.fit_intercept, estimator.weight_type
    cov_types = ("auto", "hc3", "robust", *["delta"] * (classes is None))
    settings = read_settings(estimator.cov_type, *options, cov_types, data.clustered)
    is_plain_sample = settings.cov_type == "delta" and "gold_probability" not in checked
    if delta and (method != "calibration" or not is_plain_sample):
        raise ValueError(
            "cov_type='delta' is for calibration, without clusters, survey weights or "
            "gold_probability."
        )
    seen = scan(data)
    if classes is not None:
        check_classes(classes)
    assert isinstance(data.rows, Partition)
    block = data.rows.take(slice(0, len(data.rows)))
    counted = block.counts > 0
    reference = np.full(block.X.shape, np.nan)
    if name:
        reference = read_references(checked[name], name, X, data.columns)
    y_true = probability = None
    if "y_true" in checked:
        y_true = _read_y_true(data.columns.convert(checked["y_true"], "y"), X, classes, counted)
    if "gold_probability" in checked:
        probability = read_gold_probability(checked["gold_probability"], X)[counted]
    reference, block = reference[counted], block.select(counted)
    sample = Sample(
        X=block.X,
        y=block.y[:, 0],
        weight=block.counts / (block.counts.mean() if settings.sampling else 1),
        reference=reference,
        y_true=y_true,
        probability=probability,
        proxies=_proxies(block.X, reference, name, y_true is not None),
        labels=block.clusters,
        names=data.columns.labels,
        family=Family() if classes is None else logistic(len(classes)),
        fit_intercept=settings.fit_intercept,
        sampling=settings.sampling,
        leverage=settings.cov_type != "robust",
    )
    fit = solve_proxy(sample, name, method, delta)
    notes, found, naive = fit.notes + _processed(data, seen, sample, name), fit.estimate, fit.naive
    # The checks of the rows' number are those of the part that has the fewest.
    design = replace(found.fit.design, clustered=data.clustered, leverage=sample.leverage)
    spread = CovarianceEstimate(found.covariance, fit.n_clusters)
    compute = (lambda: spread) if fit.identified else None
    inner = checked_covariance(design, settings.cov_type, compute, len(spread.matrix), notes)
    own = (
        None
        if isinstance(inner, str)
        else naive.covariance + (0 if naive.fit.design.dof > 0 else np.nan)
    )
    plain = Naive(naive.fit.design, naive.fit.found.params, own, float(np.min(naive.dof)))
    table, moved = glm_coefficients(
        found.fit.design, sample.family, found.fit.found, inner, found.dof, plain, classes
    )
    base = Record(
        columns=data.columns,
        notes=notes,
        coefficients=table,
        identified=fit.identified,
        sampling=settings.sampling,
        error_model=_words(sample, fit, name, method),
        statistics=common_statistics(naive.fit.design, settings.cov_type, inner),
    )
    return Solved(base, fit, method, sample.proxies, moved)


def _read_method(method: str, checked: Mapping[str, object]) -> str:
    check_choice(method, "method", ("auto", "debiased", "calibration"))
    if method == "debiased" and "x_repeat" in checked:
        raise ValueError(
            "method='debiased' needs true values, and x_repeat holds second readings. Use "
            "method='calibration', or give x_true."
        )
    if "y_true" in checked and (method == "calibration" or "x_repeat" in checked):
        raise ValueError(
            "y_true needs method='debiased', alone or with x_true. Calibration, which x_repeat "
            "needs, takes y as exact."
        )
    if set(checked) == {"gold_probability"}:
        raise ValueError("gold_probability was given without x_true, x_repeat or y_true.")
    if not checked:
        return "plain"
    return method if method != "auto" else "calibration" if "x_repeat" in checked else "debiased"


def _read_y_true(y_true: object, X: object, classes: Array | None, counted: Array) -> Array:
    """Return the gold numbers or class codes of the rows that count, with NaN where unknown."""
    column = read_true_target(y_true, X)
    if classes is None:
        values = np.array(read_table(cell_values(column), "y_true").values, dtype=np.float64)
    else:
        labels = column if isinstance(column, LabelColumn) else read_label_column(column)
        codes = labels.codes_among(classes.tolist())
        unknown = np.flatnonzero((codes == EMPTY) & ~is_empty(labels) & counted)
        if unknown.size:
            raise ValueError(
                f"y_true has the label {labels.levels[labels.codes[unknown[0]]]!r}, which y lacks. "
                f"Its classes are {classes.tolist()}. Unchecked rows must be NaN or None."
            )
        values = np.where(codes == EMPTY, np.nan, codes)
    if np.isnan(values[counted]).all():
        raise no_rows("y_true")
    return values[counted]


def _proxies(X: Array, reference: Array, name: str, has_y_true: bool) -> Array:
    """Return which columns are proxies: those with references, less any that are plainly exact.

    A column whose references copy X is exact if something else was mistaken, and if it cannot be a
    label whose mistakes were missed: it has many values, or came with a whole table of references.
    """
    known = ~np.isnan(reference)
    if name and not known.any():
        raise no_rows(name)
    is_checked = np.asarray(known.any(axis=0))
    differs = (known & (reference != X)).any(axis=0)
    if not (differs.any() or (has_y_true and is_checked.all())):
        return is_checked
    if is_checked.all():
        return differs
    may_be_label = [
        not rows.all() and 0 < len(np.unique(values[rows])) <= _MAX_LABELS
        for values, rows in zip(reference.T, known.T, strict=True)
    ]
    return differs | may_be_label


def _words(sample: Sample, fit: ProxyFit, name: str, method: str) -> str:
    if method == "plain":
        return "No gold values or second readings: the uncorrected fit"
    noisy = [sample.names[j] for j in np.flatnonzero(sample.proxies)]
    if sample.y_true is not None:
        noisy.append("y")
    kind = "second readings" if name == "x_repeat" else "gold values"
    drawn = "" if sample.probability is None else ", checked with unequal probabilities"
    return (
        f"Proxies: {', '.join(noisy)}; {method}, from {kind} in {fit.n_references:.12g} rows{drawn}"
    )


def _processed(data: Data, seen: Scan, sample: Sample, name: str) -> list[Warning]:
    """A warning, if a step has taken the proxies out of the units of their references."""
    trace = find_trace(seen, data.columns, sample.proxies)
    if trace is not None and "imput" in trace[1]:
        trace = None  # a filled cell is only one more mistake of the proxy's
    for j in np.flatnonzero(sample.proxies).tolist() if trace is None else ():
        known = ~np.isnan(sample.reference[:, j])
        apart = are_apart(sample.X[known, j], sample.reference[known, j])
        if abs(sample.X[:, j].var() - 1) < 1e-9 and abs(sample.X[:, j].mean()) < 1e-9 and apart:
            trace = j, "standardised"
        elif apart and follows_other_steps():
            trace = j, "changed by an earlier step"
    if trace is None:
        return []
    if "expanded" in trace[1]:
        message = (
            f"Proxy column {data.columns.labels[trace[0]]!r} looks {trace[1]}. Those columns are "
            f"proxies too, and are taken as exact unless {name} has them. If it has, ignore this."
        )
        return [PreprocessingWarning(cite("processed-columns", message))] * bool(
            sample.proxies.sum() < 2
        )
    message = (
        f"Proxy column {data.columns.labels[trace[0]]!r} looks {trace[1]}. A Pipeline does not "
        f"transform {name}, so the coefficients are in its units while predict gets X in others. "
        "This estimator needs no scaler: let the proxy columns pass through unchanged, or "
        f"transform X and {name} alike before the fit. If they do agree, ignore this warning."
    )
    return [PreprocessingWarning(cite("processed-columns", message))]
