"""The methods that the paper compares TMac with. They work in memory."""

from tmac_cli.rivals.lmafit import LMaFit
from tmac_cli.rivals.nuclear_norm import NuclearNorm
from tmac_cli.solver.run import Scheme

RIVALS: dict[str, type[Scheme]] = {
    "matcomp": LMaFit,
    "square-lmafit": LMaFit,
    "falrtc": NuclearNorm,
    "squaredeal": NuclearNorm,
}
