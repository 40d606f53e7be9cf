"""One folder for each method. Its ``__init__`` is where models saved in format 1 find the class."""

import sys

from .._base import estimator

# Format 1 names this module for the error of a partial_fit whose rows leave no room yet.
sys.modules[f"{__name__}.state"] = estimator
