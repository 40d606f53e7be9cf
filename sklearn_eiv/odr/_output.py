"""What a run returns."""

from typing import TYPE_CHECKING

from ..exceptions import UnavailableError

NO_WORK = "{} belongs to ODRPACK's own code, which sklearn_eiv.odr does not use. {}"
NOT_A_NUMBER = 60000
_STOPS = {1: "Sum of squares convergence", 2: "Parameter convergence", 4: "Iteration limit reached"}


class Output:
    """The result of `ODR.run`.

    Attributes
    ----------
    beta, sd_beta : ndarray of shape (p,)
        The parameters, and their standard errors, which are scaled by `res_var`.
    cov_beta : ndarray of shape (p, p)
        Their covariance, which is not.
    delta, xplus : ndarray shaped like x
        The fitted errors of x, and x plus those.
    y, eps : ndarray shaped like y
        The model at `xplus`, and that less the observed y.
    sum_square, sum_square_delta, sum_square_eps : float
        The weighted sum of squares, and its parts.
    res_var : float
        That over the points of nonzero weight less the free parameters.
    inv_condnum : float
        The inverse condition number of the normal equations.
    rel_error : float
        The relative error that the function's values are taken to have.
    info : int
        1, or 2 for an exact fit, if it converged; 4 if it did not. 10 more if the parameters
        cannot be told apart. 60000 if the start gave NaN.
    stopreason : list of str
        The same in words.
    """

    def __init__(self, output: tuple) -> None:
        self.beta, self.sd_beta, self.cov_beta = output[:3]
        if len(output) > 3:
            vars(self).update(output[3])
            info = output[3]["info"]
            self.stopreason = ["Problem is not full rank at solution"] * (info // 10 % 10)
            self.stopreason.append(_STOPS.get(info % 10, "Numerical error detected"))

    def pprint(self) -> None:
        """Print the main results."""
        labels = {
            "beta": "Beta",
            "sd_beta": "Beta Std Error",
            "cov_beta": "Beta Covariance",
            "res_var": "Residual Variance",
            "inv_condnum": "Inverse Condition #",
        }
        for name, label in labels.items():
            if name in vars(self):
                print(f"{label}: {vars(self)[name]}")
        if "stopreason" in vars(self):
            print("Reason(s) for Halting:", *self.stopreason, sep="\n  ")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in ("work", "iwork", "work_ind"):
                raise UnavailableError(NO_WORK.format(name, "Read the results by their names."))
            raise AttributeError(f"Output has no attribute {name!r}.")
