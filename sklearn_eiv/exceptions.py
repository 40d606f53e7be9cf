"""Warnings and errors."""

__all__ = [
    "ErrorModelError",
    "ErrorModelWarning",
    "IdentificationWarning",
    "InputWarning",
    "PreprocessingWarning",
    "UnavailableError",
]


class ErrorModelError(ValueError):
    """The stated error is larger than the data allow."""


class ErrorModelWarning(UserWarning):
    """The data and the stated error model disagree."""


class IdentificationWarning(UserWarning):
    """The data cannot tell the answer, or part of it."""


class InputWarning(UserWarning):
    """An input could mean more than one thing. The message says how it was read."""


class PreprocessingWarning(UserWarning):
    """Noisy columns look processed, so that errors stated for the raw ones do not describe them."""


class UnavailableError(AttributeError, ValueError):
    """A result that this fit did not compute. The message says how to get it."""
