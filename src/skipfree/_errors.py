"""The exceptions of the package."""

from ._status import Status


class SkipfreeError(Exception):
    """Base of every error that the package raises on purpose.

    Attributes
    ----------
    index : tuple of int or None
        Position in the batch of the model at fault, where one model is.
    status : Status
        What that model's ``status`` would be under ``on_error="nan"``.
    """

    status: Status = Status.INVALID

    def __init__(
        self, message: str, *, index: tuple[int, ...] | None = None, status: Status | None = None
    ) -> None:
        super().__init__(message)
        self.index = index
        if status is not None:
            self.status = status


class ModelError(SkipfreeError, ValueError):
    """The input is not a valid model, or the request cannot be honoured."""


class ConvergenceError(SkipfreeError):
    """A method did not reach the solution to the accuracy asked for."""

    status = Status.NOT_CONVERGED


class UnstableError(SkipfreeError):
    """The model has no stationary distribution."""

    status = Status.UNSTABLE
