"""Zarr stores of versions 2 and 3, with xarray's conventions, read and written in blocks."""

from tmac_cli.formats.zarr.reading import list_variables
from tmac_cli.formats.zarr.writing import write

__all__ = ["list_variables", "write"]
