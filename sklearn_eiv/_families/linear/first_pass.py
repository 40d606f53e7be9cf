"""The first pass over the rows, for fits whose coefficients need only second moments.

``fit`` makes a `FirstPass` with `take_moments`. ``partial_fit`` and ``compute_covariance`` make one
from running sums (see `streaming`), so that all three can hand it to the same solver.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.partial_fit_state import Running
from ..._blocks.design import Design, make_design
from ..._blocks.rows import Rows
from ..._input.fit_data import Data, Scan, scan
from ..._utils.linalg import Array
from .fit import Settings


@dataclass(frozen=True)
class Terms:
    """The terms that are summed over the rows: the columns of X, or functions of them."""

    names: list[str]
    expand: Callable[[Array], Array] | None = None  # makes them from X; None if they are X
    # The error covariance of (x..., y) that completes per-row errors, if the method takes those.
    constant_error: Array | None = None

    def fingerprint(self, data: Data) -> Array:
        """Return numbers that change with any parameter on which the sums depend."""
        row = np.ones((1, data.columns.count))
        if self.expand is not None:
            row = self.expand(row)
        if data.per_row_names and self.constant_error is not None:
            return np.append(row, self.constant_error)
        return row[0]


@dataclass(frozen=True)
class FirstPass:
    """The sums over all rows, and the rows themselves if they are still at hand."""

    data: Data
    terms: Terms
    scan: Scan
    rows: Rows | None  # of the terms, for further passes; None in ``partial_fit``

    def design(self, settings: Settings, noisy: Array) -> Design:
        """Return the terms' inner coordinates, in which the ``noisy`` terms come last."""
        design = make_design(
            self.scan.moments,
            self.terms.names,
            noisy,
            fit_intercept=settings.fit_intercept,
            sampling=settings.sampling,
        )
        return settings.with_sandwich_options(design)

    def running(self) -> Running:
        """Return what a later ``partial_fit`` needs to continue these sums. It holds no rows."""
        data = self.data
        return Running(
            Scan(self.scan.moments.about_mean(), self.scan.error_total, self.scan.n_rows),
            data.per_row_names,
            data.columns,
            data.targets,
            data.y_is_2d,
            self.terms.fingerprint(data),
        )


def take_moments(data: Data, terms: Terms) -> FirstPass:
    """Check all rows, and return the moments of their terms and targets."""
    data = data.with_terms(terms.expand)
    return FirstPass(data, terms, scan(data, terms.constant_error), data.rows)
