"""Running a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.curve.descent import descend
from .._estimators.curve.function import wrong_derivatives
from .._estimators.curve.problem import ParameterSpace, Problem
from .._estimators.curve.solver import default_tolerance, solve
from .._utils.warnings import cite, warn
from ._codes import option, with_options
from ._data import Data, OdrError, OdrWarning, as_array
from ._models import Model
from ._output import NO_WORK, Output
from ._problem import IMPLICIT, LEAST_SQUARES, ModelFunction, in_standard_units, make_problem
from ._results import make_output

_MAX_ITER = 1000
_CHECKED_DERIVATIVES = 2  # the option deriv: the model's own are used from this value up
_REFUSED = {
    **dict.fromkeys(["errfile", "rptfile"], "Write Output's attributes to a file yourself."),
    **dict.fromkeys(["work", "iwork"], "Use restart, or give beta0 and delta0."),
}


class ODR:
    """A fit of a `Model` to `Data`, by orthogonal distances or least squares.

    Parameters
    ----------
    data : Data
        The points.
    model : Model
        The function.
    beta0 : array-like of shape (p,), default=None
        Starting values. None asks the model's ``estimate``.
    delta0 : array-like shaped like x, default=None
        Starting values of the errors of x.
    ifixb : array-like of shape (p,), default=None
        Zero where a parameter is held at its start.
    ifixx : array-like, default=None
        Zero where x is exact: shaped like x, or (m,). None takes the data's ``fix``.
    job, iprint : int, default=None
        The codes that `set_job` and `set_iprint` write.
    errfile, rptfile : None
        ODRPACK's report files, which are refused.
    ndigit, taufac : float, default=None
        Accepted, and not used.
    sstol : float, default=None
        The relative fall in the sum of squares at which to stop, if less than the solver's own.
    partol : float, default=None
        Accepted, and not used.
    maxit : int, default=None
        The most steps from each start. None is 1,000, and 0 gives the covariance at `beta0`.
    stpb, stpd, sclb, scld : array-like, default=None
        Accepted, and not used: the solver finds its own steps and scales.
    work, iwork : None
        ODRPACK's work arrays, which are refused.
    overwrite : bool, default=False
        Accepted, and not used.

    Attributes
    ----------
    output : Output or None
        That of the last run.

    Examples
    --------
    >>> from sklearn_eiv import odr
    >>> data = odr.RealData([1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], sx=0.1, sy=0.2)
    >>> output = odr.ODR(data, odr.unilinear).run()
    >>> output.beta.round(2), output.stopreason
    (array([1.94, 0.14]), ['Sum of squares convergence'])
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        beta0: ArrayLike | None = None,
        delta0: ArrayLike | None = None,
        ifixb: ArrayLike | None = None,
        ifixx: ArrayLike | None = None,
        job: int | None = None,
        iprint: int | None = None,
        errfile: None = None,
        rptfile: None = None,
        ndigit: int | None = None,
        taufac: float | None = None,
        sstol: float | None = None,
        partol: float | None = None,
        maxit: int | None = None,
        stpb: ArrayLike | None = None,
        stpd: ArrayLike | None = None,
        sclb: ArrayLike | None = None,
        scld: ArrayLike | None = None,
        work: None = None,
        iwork: None = None,
        overwrite: bool = False,
    ) -> None:
        if beta0 is None and model.estimate is None:
            raise ValueError("Give beta0, or a model that has an estimate.")
        if beta0 is None and model.estimate is not None:
            beta0 = model.estimate(data)
        self.data = data
        self.model = model
        self.beta0 = np.asarray(beta0)
        self.delta0 = as_array(delta0)
        self.ifixb = as_array(ifixb)
        self.ifixx = data.fix if ifixx is None else as_array(ifixx)
        self.job = job
        self.iprint = iprint
        self.errfile = errfile
        self.rptfile = rptfile
        self.ndigit = ndigit
        self.taufac = taufac
        self.sstol = sstol
        self.partol = partol
        self.maxit = maxit
        self.stpb = stpb
        self.stpd = stpd
        self.sclb = sclb
        self.scld = scld
        self.work = work
        self.iwork = iwork
        self.overwrite = overwrite
        self.output: Output | None = None
        _refuse_internals(self)
        if model.implicit:
            self.set_job(fit_type=IMPLICIT)
        if not data.x.size:
            message = "The data are empty, so there is nothing to fit."
            warn(OdrWarning(cite("too-few-rows", message)))
            return
        # As in SciPy, wrong shapes are reported now, before the run.
        with np.errstate(all="ignore"):
            _read(self)

    def set_job(
        self,
        fit_type: int | None = None,
        deriv: int | None = None,
        var_calc: int | None = None,
        del_init: int | None = None,
        restart: int | None = None,
    ) -> None:
        """Choose the work. What is None stays as it is, and all start at 0.

        Parameters
        ----------
        fit_type : {0, 1, 2}, default=None
            An explicit model, an implicit one, or least squares.
        deriv : {0, 1, 2, 3}, default=None
            Finite differences (0 and 1), or the model's derivatives: checked (2), or not (3).
        var_calc : {0, 1, 2}, default=None
            2 gives zeros for the covariance.
        del_init : {0, 1}, default=None
            Has no effect, as ``delta0`` is used whenever it is given.
        restart : {0, 1}, default=None
            1 continues from the last run's output.
        """
        self.job = with_options(
            self.job,
            fit_type=fit_type,
            deriv=deriv,
            var_calc=var_calc,
            del_init=del_init,
            restart=restart,
        )

    def set_iprint(
        self,
        init: int | None = None,
        so_init: int | None = None,
        iter: int | None = None,
        so_iter: int | None = None,
        iter_step: int | None = None,
        final: int | None = None,
        so_final: int | None = None,
    ) -> None:
        """Ask for printed reports. They are short, and not in ODRPACK's layout.

        Parameters
        ----------
        init : {0, 1, 2}, default=None
            Above 0, print the start.
        so_init : None
            It goes with a report file, and is refused.
        iter : {0, 1, 2}, default=None
            Above 0, print the number of steps.
        so_iter : None
            Refused.
        iter_step : int, default=None
            Accepted, and not used.
        final : {0, 1, 2}, default=None
            Above 0, print the result.
        so_final : None
            Refused.
        """
        for name, value in {"so_init": so_init, "so_iter": so_iter, "so_final": so_final}.items():
            if value is not None:
                raise OdrError(f"{name} goes with rptfile, which sklearn_eiv.odr does not write.")
        self.iprint = with_options(
            self.iprint, final=final, iter_step=iter_step, iter=iter, init=init
        )

    def run(self) -> Output:
        """Fit.

        Returns
        -------
        Output
            It is kept as ``output`` too.
        """
        if option(self.job, "restart"):
            return self.restart(self.maxit)
        return _run(self, _MAX_ITER if self.maxit is None or self.maxit < 0 else self.maxit, None)

    def restart(self, iter: int | None = None) -> Output:
        """Go on from where the last run stopped.

        Parameters
        ----------
        iter : int, default=None
            The most further steps. None is 10.

        Returns
        -------
        Output
            It is kept as ``output`` too.
        """
        if self.output is None:
            raise OdrError("There is nothing to restart: call run first.")
        return _run(self, 10 if iter is None or iter < 0 else iter, self.output)


def _refuse_internals(job: ODR) -> None:
    for name, advice in _REFUSED.items():
        if vars(job)[name] is not None:
            raise OdrError(NO_WORK.format(name, advice))


def _read(job: ODR) -> tuple[Problem, ParameterSpace, bool]:
    """Return the problem, its parameters, and whether all values are finite at the start."""
    start = np.array(job.beta0, dtype=np.float64, ndmin=1)
    flags = np.ones(len(start)) if job.ifixb is None else np.ravel(job.ifixb)
    if start.ndim > 1 or (len(flags) != len(start) and flags[0] >= 0):
        raise OdrError(
            f"beta0 has shape {start.shape}, and ifixb has {flags.shape}. Both must be (p,)."
        )
    # In ODRPACK, a negative first flag frees all the parameters.
    free = np.arange(len(start)) if flags[0] < 0 else np.flatnonzero(flags)
    space = ParameterSpace(start, free, np.full(len(start), -np.inf), np.full(len(start), np.inf))
    fit_type = min(option(job.job, "fit_type"), LEAST_SQUARES)
    uses_derivatives = option(job.job, "deriv") >= _CHECKED_DERIVATIVES
    problem = make_problem(job.data, job.model, len(start), job.ifixx, fit_type, uses_derivatives)
    arrays = [problem.x, problem.y]
    for function in problem.function, problem.jacobian, problem.slopes:
        if isinstance(function, ModelFunction):
            arrays.append(function.call_or_raise(start, problem.x))
    return problem, space, all(np.isfinite(array).all() for array in arrays)


def _check_derivatives(problem: Problem, space: ParameterSpace) -> None:
    """Raise unless the model's derivatives agree with finite differences at the start."""
    fitted = problem.function(space.start, problem.x)
    if problem.jacobian is not None and (wrong := wrong_derivatives(problem, space, fitted)):
        raise OdrError(f"fjacb is not the derivative of fcn in beta[{wrong[0]}], at beta0.")
    if problem.slopes is not None and problem.root is not None:
        given, _ = problem.gradient(space.start, problem.x, fitted)
        differences, _ = replace(problem, slopes=None).gradient(space.start, problem.x, fitted)
        if np.abs(given - differences).max() > 1e-3 * np.abs(differences).max() + 1e-300:
            raise OdrError("fjacd is not the derivative of fcn in x, at beta0.")


def _run(job: ODR, max_iter: int, earlier: Output | None) -> Output:
    """Fit from the start, or go on from an earlier output. Keep the new output, and return it."""
    _refuse_internals(job)
    if option(job.iprint, "init"):
        print(f"Starting from beta = {job.beta0 if earlier is None else earlier.beta}")
    with np.errstate(all="ignore"):
        problem, space, is_finite = _read(job)
        tol = default_tolerance(len(problem))
        if job.sstol is not None and 0 < job.sstol < tol:
            tol = job.sstol
        u = in_standard_units(problem, job.delta0 if earlier is None else vars(earlier)["delta"])
        if is_finite and option(job.job, "deriv") == _CHECKED_DERIVATIVES:
            _check_derivatives(problem, space)

        if earlier is None and max_iter and is_finite:
            is_implicit = option(job.job, "fit_type") == IMPLICIT
            fit = solve(problem, space, max_iter, tol, is_implicit, u).fit
        else:
            start = space.start if earlier is None else earlier.beta
            fit = descend(problem, space, start, u, max_iter if is_finite else 0, tol)

        wants_covariance = option(job.job, "var_calc") < 2
        job.output = make_output(
            job.data, problem, space, fit, is_finite, max_iter, wants_covariance
        )
    if option(job.iprint, "iter"):
        print(f"{fit.n_iter} step(s) took the sum of squares to {fit.chi2:.8g}")
    if option(job.iprint, "final"):
        job.output.pprint()
    return job.output


def odr(
    fcn: Callable,
    beta0: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    we: ArrayLike | None = None,
    wd: ArrayLike | None = None,
    fjacb: Callable | None = None,
    fjacd: Callable | None = None,
    extra_args: tuple | None = None,
    *,
    full_output: int = 0,
    **options: Any,
) -> tuple:
    """Fit in one call, without the classes.

    Parameters
    ----------
    fcn : callable
        As in `Model`.
    beta0 : array-like of shape (p,)
        Starting values.
    y, x, we, wd : array-like
        As in `Data`.
    fjacb, fjacd, extra_args : callable or tuple, default=None
        As in `Model`.
    full_output : bool, default=0
        Whether to return the other results too.
    **options : dict
        The other arguments of `ODR`.

    Returns
    -------
    tuple
        ``beta``, ``sd_beta``, ``cov_beta``, and perhaps a dict of the rest. `Output` takes it.
    """
    job = ODR(Data(x, y, we, wd), Model(fcn, fjacb, fjacd, extra_args), beta0, **options)
    details = dict(vars(job.run()))
    del details["stopreason"]
    estimates = tuple(details.pop(name) for name in ("beta", "sd_beta", "cov_beta"))
    return (*estimates, details) if full_output else estimates
