"""Records as plain values, so that a pickle names no private class and records may change.

A record's field names are the keys of the saved dict. A key that is unknown or missing is an error,
unless the migration allows it, since a renamed field would otherwise load silently with its
default.
"""

from dataclasses import fields, is_dataclass
from typing import Any, get_args

from sklearn.exceptions import ConvergenceWarning

from .. import exceptions
from .migration import KeyChanges

_WARNINGS = {**vars(exceptions), "ConvergenceWarning": ConvergenceWarning}


def _part(hint: object) -> type | None:
    """The dataclass that a field may hold, alone or in a list."""
    options = get_args(hint) or [hint]
    return next((kind for kind in options if isinstance(kind, type) and is_dataclass(kind)), None)


def to_plain(kind: type | None, value: Any) -> object:
    """A dataclass of this kind as nested dicts. Anything else stays as it is."""
    if kind is not None and isinstance(value, list):
        return [to_plain(kind, item) for item in value]
    if kind is None or not isinstance(value, kind):
        return value
    plain = {f.name: to_plain(_part(f.type), getattr(value, f.name)) for f in fields(kind)}
    if "notes" in plain:
        plain["notes"] = [(type(note).__name__, str(note)) for note in vars(value)["notes"]]
    return plain


def from_plain(kind: type | None, value: Any, allowed: KeyChanges) -> object:
    """Undo `to_plain`, for a value that was saved in a format with these differences."""
    if kind is not None and isinstance(value, list):
        return [from_plain(kind, item, allowed) for item in value]
    if kind is None or not isinstance(value, dict):
        return value
    types = {field.name: field.type for field in fields(kind)}
    _check_keys(set(types), set(value), allowed)
    arguments = {
        name: from_plain(_part(hint), value[name], allowed)
        for name, hint in types.items()
        if name in value
    }
    if "notes" in arguments:
        arguments["notes"] = [
            _WARNINGS.get(name, UserWarning)(text) for name, text in value["notes"]
        ]
    return kind(**arguments)


def _check_keys(wanted: set[str], saved: set[str], allowed: KeyChanges) -> None:
    missing = sorted(wanted - saved - allowed.added)
    unknown = [] if allowed.drops_unknown else sorted(saved - wanted)
    if missing or unknown:
        raise ValueError(
            f"This saved model cannot be loaded whole. It lacks the fields {missing}, and has the "
            f"unknown fields {unknown}. It may be damaged, or come from a version of sklearn-eiv "
            "that was never released."
        )
