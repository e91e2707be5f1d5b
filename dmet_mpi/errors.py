"""The failures that a user is meant to read, each with the exit code it ends the program with."""

import traceback
from collections.abc import Iterable


class DmetError(Exception):
    """A failure with a message for the user; any other exception is a bug."""

    exit_code = 1


class InputError(DmetError, ValueError):
    """Bad input. `faults` has one message for each fault, naming its key or line."""

    exit_code = 2

    def __init__(self, faults: str | Iterable[str]) -> None:
        self.faults = [faults] if isinstance(faults, str) else list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(self.faults)


class LaunchError(DmetError):
    """The job was started in a way that cannot work, or its output folder cannot be used."""

    exit_code = 2


class MeanFieldError(DmetError):
    """The Hartree-Fock calculation gave nothing to embed in."""


class SolverError(DmetError):
    """An impurity could not be solved."""


class ConvergenceError(SolverError):
    """A solver's equations did not converge. They may at a nearer chemical potential."""


class FitError(DmetError):
    """The chosen fit has no answer for these blocks."""


class StorageError(DmetError):
    """A checkpoint or results file could not be written or read."""


class Stopped(DmetError):
    """A signal or the time limit ended the run; it can be restarted."""

    exit_code = 75


class DmetWarning(UserWarning):
    """A result was returned, but there is a reason not to trust it."""


def unexpected(error: BaseException, where: str) -> DmetError:
    """Any other exception as one readable line. Its traceback goes along as a note, for the log."""
    what = (
        "ran out of memory"
        if isinstance(error, MemoryError)
        else f"failed with {type(error).__name__}"
    )
    wrapped = DmetError(f"{where} {what}: {error}")
    wrapped.add_note("".join(traceback.format_exception(error)))
    return wrapped
