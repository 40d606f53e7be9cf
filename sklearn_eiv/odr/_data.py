"""Points and their weights, with the points on the last axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import Array


class OdrError(Exception):
    """The problem is not set up rightly."""


class OdrStop(Exception):
    """Raise this in a model's function to stop the fit."""


class OdrWarning(UserWarning):
    """The data are empty, or the fit did not reach a sound answer."""


def as_array(value: object) -> Array | None:
    """None stays None."""
    return None if value is None else np.asarray(value)


class Described:
    """The entries of ``meta`` can be read as attributes."""

    meta: dict[str, object]

    def set_meta(self, **entries: object) -> None:
        """Add to ``meta``.

        Parameters
        ----------
        **entries : dict
            Anything that describes this object.
        """
        self.meta.update(entries)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in vars(self).get("meta", ()):
                return self.meta[name]
            raise AttributeError(f"{type(self).__name__} has no attribute or meta entry {name!r}.")


class Data(Described):
    """Points, with weights: the inverses of their error variances.

    Parameters
    ----------
    x : array-like of shape (n,) or (m, n)
        The predictors.
    y : array-like of shape (n,) or (q, n), or int, default=None
        The responses. For an implicit model, how many equations it has.
    we, wd : float or array-like, default=None
        The weights of y and of x. With d for q or m: a number; (n,) if d is 1; a diagonal, (d,); a
        matrix, (d, d); or each point's own, (d, n) or (d, d, n). None is 1, as is ``wd=0``.
    fix : array-like, default=None
        Zero where x is exact: shaped like x, or (m,).
    meta : dict, default=None
        Anything that describes the data.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        we: ArrayLike | None = None,
        wd: ArrayLike | None = None,
        fix: ArrayLike | None = None,
        meta: dict[str, object] | None = None,
    ) -> None:
        self.x = np.asarray(x)
        if not self.x.ndim:
            raise ValueError(f"x must be an array of points; got {x!r}.")
        self.y: Any = y if y is None or np.isscalar(y) else np.asarray(y)
        self.fix = as_array(fix)
        self.meta = {} if meta is None else meta
        vars(self).update(we=as_array(we), wd=as_array(wd))

    if TYPE_CHECKING:

        @property
        def we(self) -> Array | None: ...
        @property
        def wd(self) -> Array | None: ...


class RealData(Data):
    """Points, with the standard deviations or covariances of their errors.

    Parameters
    ----------
    x : array-like of shape (n,) or (m, n)
        The predictors.
    y : array-like of shape (n,) or (q, n), or int, default=None
        The responses. For an implicit model, how many equations it has.
    sx, sy : float or array-like, default=None
        Standard deviations, in the shapes of diagonal weights of `Data`. 0 means exact.
    covx, covy : array-like of shape (d, d) or (d, d, n), default=None
        Covariances, in their place.
    fix : array-like, default=None
        Zero where x is exact: shaped like x, or (m,).
    meta : dict, default=None
        Anything that describes the data.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        sx: ArrayLike | None = None,
        sy: ArrayLike | None = None,
        covx: ArrayLike | None = None,
        covy: ArrayLike | None = None,
        fix: ArrayLike | None = None,
        meta: dict[str, object] | None = None,
    ) -> None:
        for name, std, covariance in ("x", sx, covx), ("y", sy, covy):
            if std is not None and covariance is not None:
                raise ValueError(f"s{name} and cov{name} describe the same error: give only one.")
        super().__init__(x, y, fix=fix, meta=meta)
        del vars(self)["we"], vars(self)["wd"]
        self.sx, self.sy, self.covx, self.covy = map(as_array, (sx, sy, covx, covy))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            # The weights follow the errors, unless a script has set them itself.
            if name == "wd":
                return _weights(self.sx, self.covx)
            return _weights(self.sy, self.covy) if name == "we" else super().__getattr__(name)


def _weights(std: Array | None, covariance: Array | None) -> Array | None:
    with np.errstate(divide="ignore"):
        if covariance is None:
            return None if std is None else 1 / np.square(std, dtype=float)
        if covariance.ndim < 2:
            return 1 / covariance
    return np.linalg.inv(covariance.T).T
