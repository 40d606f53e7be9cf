"""The only module that reads the call stack.

scikit-learn's meta-estimators hand on bare arrays, with nothing to show what they did to them. A
`RFE` that drops columns leaves errors that were stated by position on the wrong ones, and nothing
in the arguments of ``fit`` reveals it. The call stack does.

This rests on details of scikit-learn that it may change, so it fails safe. It never changes a
result: if it finds nothing, a warning is missed, or an index check applies as it does elsewhere.
``tests/utils/test_call_stack.py`` fails when those details change.
"""

import inspect
from collections.abc import Iterator
from types import FrameType

from sklearn.base import BaseEstimator

# The local variables in which scikit-learn holds the calling estimator. Bagging fits its members in
# a function, and not in a method.
_CALLER_VARIABLES = "self", "ensemble"


def _frames() -> Iterator[tuple[str, FrameType]]:
    """Yield each frame with its module's name, from the innermost. Some Pythons have no frames."""
    frame = inspect.currentframe()
    while frame is not None:
        yield str(frame.f_globals.get("__name__", "")), frame
        frame = frame.f_back


def user_stack_level() -> int:
    """Return the ``stacklevel`` at which the caller's warning points outside this package."""
    # The first two frames are those of `_frames` and of this function.
    for level, (module, _) in enumerate(_frames(), start=-1):
        if not module.startswith("sklearn_eiv."):
            return level
    return 1


def calling_estimators() -> Iterator[BaseEstimator]:
    """Yield the estimators of scikit-learn that this call runs inside, from the innermost."""
    for module, frame in _frames():
        for name in _CALLER_VARIABLES if module.startswith("sklearn.") else ():
            if isinstance(caller := frame.f_locals.get(name), BaseEstimator):
                yield caller


def is_in_permutation_test() -> bool:
    """Tell whether ``permutation_test_score`` is the caller, and so has shuffled y on purpose."""
    return any(
        module.startswith("sklearn.") and "permutation_test" in frame.f_code.co_name
        for module, frame in _frames()
    )
