"""Low-rank tensor completion by parallel matrix factorization (TMac)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tmac_cli.errors import (
    InputError,
    NumericalError,
    OptionError,
    OutputError,
    ResourceError,
    TmacError,
)
from tmac_cli.result import ColumnReport, Iteration, Result, StageReport, StopReason
from tmac_cli.version import __version__

if TYPE_CHECKING:
    from tmac_cli.api import complete
    from tmac_cli.model import Model
else:

    def __getattr__(name: str) -> Any:
        # Imported on use, so that `tmac --help` does not wait for NumPy.
        if module := {"complete": "api", "Model": "model"}.get(name):
            return getattr(import_module(f"tmac_cli.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "ColumnReport",
    "InputError",
    "Iteration",
    "Model",
    "NumericalError",
    "OptionError",
    "OutputError",
    "ResourceError",
    "Result",
    "StageReport",
    "StopReason",
    "TmacError",
    "__version__",
    "complete",
]
