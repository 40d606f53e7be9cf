"""What a proxy fit keeps, and the way there from the arguments of ``fit``."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.from_design import checked_covariance, common_statistics
from ..._base.glm_fit import Naive, glm_coefficients
from ..._base.glm_record import GlmRecord
from ..._base.linear import LinearRecord
from ..._base.linear_fit import read_settings
from ..._base.preprocessing import find_trace, follows_other_steps
from ..._base.record import Record
from ..._base.relation import NewRows
from ..._core.blocks import Partition
from ..._core.families import Family, logistic
from ..._core.glm import unbounded_parameters
from ..._core.linalg import Array
from ..._core.questions import cite
from ..._core.tails import Spread
from ..._input.data import Data, Scan, scan
from ..._input.labels import check_classes
from ..._input.parameters import check_choice, check_one_description
from ..._input.per_row import given
from ..._input.references import read_references
from ...exceptions import PreprocessingWarning
from .fits import Sample
from .solver import ProxyFit, solve_proxy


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
    x_true: object,
    x_repeat: object,
    classes: Array | None = None,
) -> Solved:
    """Check the rest of a call of ``fit``, and solve."""
    check_one_description(x_true=x_true, x_repeat=x_repeat)
    name, value = next(iter(given(x_true=x_true, x_repeat=x_repeat).items()), ("", None))
    method = _read_method(estimator.method, name)
    delta = estimator.cov_type == "delta" and classes is None
    options = estimator.predict_from, estimator.fit_intercept, estimator.weight_type
    cov_types = ("auto", "hc3", "robust", *["delta"] * (classes is None))
    settings = read_settings(estimator.cov_type, *options, cov_types, data.clustered)
    if delta and (method != "calibration" or settings.cov_type != "delta"):
        raise ValueError("cov_type='delta' is for calibration, without clusters or survey weights.")
    seen = scan(data)
    if classes is not None:
        check_classes(classes)
    assert isinstance(data.rows, Partition)
    block = data.rows.take(slice(0, len(data.rows)))
    reference = (
        np.full(block.X.shape, np.nan)
        if not name
        else read_references(value, name, X, data.columns)
    )
    reference, block = reference[block.counts > 0], block.select(block.counts > 0)
    sample = Sample(
        block.X,
        block.y[:, 0],
        block.counts / (block.counts.mean() if settings.sampling else 1),
        reference,
        _proxies(block.X, reference, name),
        block.clusters,
        data.columns.labels,
        Family() if classes is None else logistic(len(classes)),
        settings.fit_intercept,
        settings.sampling,
        settings.cov_type != "robust",
    )
    fit = solve_proxy(sample, name, method, delta)
    notes, found, naive = fit.notes + _processed(data, seen, sample, name), fit.estimate, fit.naive
    # The checks of the rows' number are those of the part that has the fewest.
    design = replace(found.fit.design, clustered=data.clustered, leverage=sample.leverage)
    spread = Spread(found.covariance, fit.n_clusters)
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


def _read_method(method: str, name: str) -> str:
    check_choice(method, "method", ("auto", "debiased", "calibration"))
    if method == "debiased" and name == "x_repeat":
        raise ValueError(
            "method='debiased' needs true values, and x_repeat holds second readings. Use "
            "method='calibration', or give x_true."
        )
    if not name:
        return "plain"
    return method if method != "auto" else "debiased" if name == "x_true" else "calibration"


def _proxies(X: Array, reference: Array, name: str) -> Array:
    """The columns that have references, less those that merely copy X beside others that do not."""
    known = ~np.isnan(reference)
    if name and not known.any():
        raise ValueError(
            f"Too few rows of {name} have a value: it is NaN in all that count. In "
            "cross-validation, each training fold needs some. For the uncorrected fit, leave "
            f"{name} out."
        )
    differs = (known & (reference != X)).any(axis=0)
    return np.where(differs.any(), differs, known.any(axis=0))


def _words(sample: Sample, fit: ProxyFit, name: str, method: str) -> str:
    if not name:
        return "No gold values or second readings: the uncorrected fit"
    listed = ", ".join(sample.names[j] for j in np.flatnonzero(sample.proxies))
    kind = "gold values" if name == "x_true" else "second readings"
    return f"Proxies: {listed}; {method}, from {kind} in {fit.n_references:.12g} rows"


def _processed(data: Data, seen: Scan, sample: Sample, name: str) -> list[Warning]:
    """A warning, if a step has taken the proxies out of the units of their references."""
    trace = find_trace(seen, data.columns, sample.proxies)
    if trace is not None and "imput" in trace[1]:
        trace = None  # a filled cell is only one more mistake of the proxy's
    for j in np.flatnonzero(sample.proxies).tolist() if trace is None else ():
        known = ~np.isnan(sample.reference[:, j])
        own, other = sample.X[known, j], sample.reference[known, j]
        spread = np.sort([own.std(), other.std()])
        apart = abs(own.mean() - other.mean()) > spread[1] / 2 or spread[1] > 2 * spread[0]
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
