"""The package's errors. Every message names a cause and a remedy."""


class TmacError(Exception):
    """The base of every error that the package raises on purpose."""


class InputError(TmacError, ValueError):
    """A file, array or mask cannot be used."""


class OptionError(TmacError, ValueError):
    """An option has a bad value, or does not go with the others."""


class OutputError(TmacError):
    """A result cannot be written."""


class ResourceError(TmacError):
    """Memory, scratch space, a cluster or an optional package is lacking."""


class NumericalError(TmacError, ArithmeticError):
    """The iteration broke down."""


def missing_extra(purpose: str, package: str, extra: str) -> ResourceError:
    """The error for an optional package that is not installed."""
    return ResourceError(
        f"{purpose} needs {package}, which is not installed. Install the extra "
        f"tmac-cli[{extra}]: in a clone of tmac, run pip install '.[{extra}]'."
    )
