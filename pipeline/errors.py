"""What can go wrong, sorted by whose fault it is."""

import importlib
import warnings
from types import ModuleType


class InputError(ValueError):
    """The input or the call is at fault. The message names the cause and the remedy."""


class MissingInputError(InputError, FileNotFoundError):
    """A file that was named is not there."""


class OutputExistsError(InputError, FileExistsError):
    """Writing would replace something that the caller did not give up."""


class RunError(RuntimeError):
    """The call was sound, but the run failed."""


class SceneWarning(UserWarning):
    """The work goes on, but the user should know this."""


def warn(message: str) -> None:
    """Tell the user something; the command line prints it as one plain line."""
    warnings.warn(message, SceneWarning, stacklevel=3)


def require(module: str, *, extra: str, feature: str) -> ModuleType:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{feature} needs the package {module.partition('.')[0]}. "
            f"Install unspeckle with the extra '{extra}': pip install '.[{extra}]' in its folder."
        ) from error
