"""The methods that the paper compares TMac with. They work in memory."""

from typing import Any

from tmac_cli.solver.fitting.stage import Stage
from tmac_cli.solver.rivals.lmafit import LMaFit
from tmac_cli.solver.rivals.nuclear_norm import NuclearNorm

RIVALS: dict[str, type[Stage[Any]]] = {
    "matcomp": LMaFit,
    "square-lmafit": LMaFit,
    "falrtc": NuclearNorm,
    "squaredeal": NuclearNorm,
}
