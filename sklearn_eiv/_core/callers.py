"""Who is calling: for warnings that point at the user's line, and for meta-estimators' habits."""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType


def warn(note: Warning) -> None:
    """Warn at the first frame outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sklearn_eiv."):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)


def scikit_learn_frames() -> Iterator[FrameType]:
    """The calls of scikit-learn's that this one runs inside.

    Its meta-estimators hand on bare arrays, with nothing to show what they did to them.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sklearn."):
            yield frame
        frame = frame.f_back
