"""Records as plain values, so that a pickle names no private class and records may change.

A field that a saved record lacks takes its default.
"""

from dataclasses import fields, is_dataclass
from typing import Any, get_args

from sklearn.exceptions import ConvergenceWarning

from .. import exceptions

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


def from_plain(kind: type | None, value: Any) -> object:
    """Undo `to_plain`."""
    if kind is not None and isinstance(value, list):
        return [from_plain(kind, item) for item in value]
    if kind is None or not isinstance(value, dict):
        return value
    own = {
        f.name: from_plain(_part(f.type), value[f.name]) for f in fields(kind) if f.name in value
    }
    if "notes" in own:
        own["notes"] = [_WARNINGS.get(name, UserWarning)(text) for name, text in value["notes"]]
    return kind(**own)
