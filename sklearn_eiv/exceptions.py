"""Warnings and errors."""

__all__ = ["ErrorModelError", "ErrorModelWarning", "IdentificationWarning", "UnavailableError"]


class ErrorModelError(ValueError):
    """The stated error is larger than the data allow."""


class ErrorModelWarning(UserWarning):
    """The data and the stated error model disagree."""


class IdentificationWarning(UserWarning):
    """The data cannot tell the answer, or part of it."""


class UnavailableError(AttributeError, ValueError):
    """A result that this fit did not compute. The message says how to get it."""
