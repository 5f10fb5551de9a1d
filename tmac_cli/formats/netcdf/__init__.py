"""NetCDF of every form, through its own library."""

from tmac_cli.formats.netcdf.reading import list_variables
from tmac_cli.formats.netcdf.writing import check, write

__all__ = ["check", "list_variables", "write"]
