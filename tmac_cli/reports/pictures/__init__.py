"""Pictures of a run. Only this folder imports matplotlib, and it needs no display."""

from tmac_cli.errors import missing_extra

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise missing_extra("Drawing", "matplotlib", "plot") from error
