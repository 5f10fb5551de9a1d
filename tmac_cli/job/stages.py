"""Which stages a job runs, and what they need between them."""

from functools import reduce
from operator import or_
from typing import Any

from tmac_cli.core.options import Options
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.refine.patches import Patches
from tmac_cli.solver.auto.refine.smooth_fill import SmoothFill
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.paper.scheme import PaperScheme
from tmac_cli.solver.rivals import RIVALS
from tmac_cli.solver.stage import Needs, Stage
from tmac_cli.solver.uncertainty import Uncertainty

Kinds = list[type[Stage[Any]]]

_BY_FAMILY: dict[str, Kinds] = {
    "auto": [SoftRanks, OutlierSearch, SmoothFill, Patches],
    "paper": [PaperScheme],
    **{method: [rival] for method, rival in RIVALS.items()},
}


def stages_for(options: Options) -> Kinds:
    return [*_BY_FAMILY[options.family], *([Uncertainty] if options.wants_standard_errors else [])]


def needs_of(options: Options) -> Needs:
    return reduce(or_, (kind.needs(options) for kind in stages_for(options)))
