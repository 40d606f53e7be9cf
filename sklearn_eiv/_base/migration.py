"""Saved models of earlier formats, brought up to date. Plain values go in and come out."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np

State: TypeAlias = dict[str, Any]

FORMAT_VERSION = 3

# A parameter that a saved model lacks takes its default, unless it is listed here, by class,
# because another value means what the model did before the parameter existed.
EARLIER_VALUES: dict[str, State] = {}


# The record fields that a model may lack if it was saved before each format. They take their
# defaults. Format 1 had no records, so it may lack any field that had a default in format 2.
_ADDED_FIELDS = {
    2: """advice alpha_ alphas_ centre classes_ clusters coef_mc_stderr_ coef_path_ coefficients
        degree error_dof error_model errors_are_estimated estimator_ estimators_ extremes fallback
        family feature features glimpse has_exposure has_intercept identified inflation
        integer_labels intercept_mc_stderr_ intercept_path_ is_2d latent_moments most mse_path_
        l1_ratio_ naive_covariance naive_dof naive_stderr naive_variance names no_room notes own
        owner path profile ranges reason residual_variance_stderr_ sampling scale scatter_stderr
        scatter_variance share statistics sums tails targets uneven units weighting_
        x_error_variance_stderr_ y_units""",
    # The last two came during format 2, so its earliest models lack them.
    3: "describes_error gold named_by_value shares takes_any_rows",
}


@dataclass(frozen=True)
class KeyChanges:
    """How the keys of a saved record may differ from the fields of today's."""

    added: frozenset[str]
    # Format 1 saved an estimator's attributes, some of which are no field of a record.
    drops_unknown: bool


def key_changes(saved: Mapping[str, Any]) -> KeyChanges:
    """Return the differences that the format of a saved estimator accounts for."""
    version = saved.get("_format_version", FORMAT_VERSION)
    later = [names for added_in, names in _ADDED_FIELDS.items() if added_in > version]
    return KeyChanges(frozenset(" ".join(later).split()), drops_unknown=version == 1)


def migrate(kind: type, saved: Mapping[str, object]) -> State:
    """Return the state of an estimator of this kind in the current format."""
    state: State = dict(saved)
    version = state.pop("_format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version} by a later sklearn-eiv; this one reads "
            f"up to format {FORMAT_VERSION}. Upgrade sklearn-eiv."
        )
    _complete(kind, state)
    return _from_format_1(state) if version == 1 and "_fitted_names" in state else state


@cache
def _defaults(kind: type) -> State:
    parameters = inspect.signature(kind).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    for base in kind.__mro__:
        defaults.update(EARLIER_VALUES.get(base.__name__, {}))
    return defaults


def _complete(kind: type, state: State) -> None:
    """Add the parameters that a model lacks, and that scikit-learn's estimators inside it do."""
    for name, value in _defaults(kind).items():
        if not hasattr(kind, name):
            state.setdefault(name, value)
    inside = list(state.values())
    while inside:
        value = inside.pop()
        if type(value) in (list, tuple):
            inside += value
        elif type(value).__module__.startswith("sklearn.") and hasattr(value, "get_params"):
            _complete(type(value), value.__dict__)


def _from_format_1(state: State) -> State:
    """Format 1 kept each value as an attribute, and a held outcome as a dict of them."""
    fitted = {name: state.pop(name) for name in state.pop("_fitted_names") if name in state}
    new = {name: value for name, value in fitted.items() if not name.startswith("_")}
    if (held := fitted.get("_held")) is None:
        notes = [("UserWarning", text) for text in fitted["warnings_"]]
        new["_record"] = _record(fitted, state, notes)
    else:
        new["_held"] = {**held, "running": _running(fitted)}
        if "state" in held:
            notes = [(type(note).__name__, str(note)) for note in held["notes"]]
            new["_record"] = _record(held["state"], state, notes)
    return {**state, **new, "_fitted_names": list(new)}


def _record(fitted: State, parameters: State, notes: list[tuple[str, str]]) -> State:
    """Most fields have their old names, less the underscore. Keys that are no field are dropped."""
    record = {name.removeprefix("_"): value for name, value in fitted.items()}
    p = fitted["n_features_in_"]
    record.update(
        columns=_columns(fitted),
        notes=notes,
        coefficients=_coefficients(record) if "coef_" in record else None,
        sampling=record.get("sampling", parameters.get("weight_type") == "sampling"),
        error_dof=parameters.get("error_dof"),
        errors_are_estimated="error_shape" in record,
    )
    if "error_mean" in record:
        record.setdefault("feature", int((record["error_mean"].diagonal()[:p] > 0).argmax()))
    if "seen" in record:
        record["running"] = _running(fitted)
    if "fallback" in record:
        others = zip(("slope", "y_scale", "products"), record["fallback_others"], strict=True)
        record["fallback"] = record["fallback"] | dict(others)
    if "profile" in record:
        record["profile"] = dict(
            zip(("curve", "offset", "widening"), record["profile"], strict=True)
        )
    return record


def _coefficients(old: State) -> State:
    """Return the saved form of a coefficient table, from a format 1 model's attributes."""

    def params(prefix: str) -> object:
        coef = np.atleast_2d(old[f"{prefix}coef_"])
        intercept = old[f"{prefix}intercept_"]
        return np.column_stack([np.atleast_1d(intercept), coef]) if old["has_intercept"] else coef

    covariance = old.get("absent", {}).get("covariance_") or {
        "matrix": old["covariance_"],
        "inner": old["inner_covariance"],
        "jacobian": old["jacobian"],
        "dof": np.full(len(old["covariance_"]), float(old["dof"])),
    }
    return {
        **{name: old[name] for name in ("null", "has_intercept", "naive_stderr") if name in old},
        "terms": list(old["term_names_"]),
        "params": params(""),
        "naive": params("naive_"),
        "covariance": covariance,
        "targets": old["target_names"],
        "is_2d": np.ndim(old["coef_"]) == 2,
        "naive_dof": old.get("naive_dof", old["dof"]),
    }


def _columns(fitted: State) -> State:
    names = fitted.get("feature_names_in_")
    return {"count": fitted["n_features_in_"], "names": None if names is None else list(names)}


def _running(fitted: State) -> State:
    seen = fitted["_seen"]
    names = seen["targets"] if seen["named_targets"] else None
    targets = {"count": len(seen["targets"]), "names": names, "owner": "y"}
    return {**seen, "scan": seen, "columns": _columns(fitted), "targets": targets}
