"""Further folds for small data, which is cheap to fit again and has too few entries for one."""

import math
from dataclasses import replace
from typing import Any

from tmac_cli.core.sources import InMemory
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA
from tmac_cli.engines.layout import layout_for_shape
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.base.planes import HELD, plane_source
from tmac_cli.solver.fitting.fill import ExtraFold
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Stage
from tmac_cli.solver.validation import draw

# The work of all folds together, which sets how many a tensor gets. The unit is an entry.
BUDGET = 40_000
# A fold costs this much before its first entry. A table has more estimators, and so costs more.
_OVERHEAD, _COST_OF_A_TABLE = 3000, 1.8


def extra_folds(run: Run, stages: list[Stage[Any]]) -> tuple[ExtraFold, ...]:
    """Each has the global fit in its gaps, or else the mean."""
    validation, size = run.validation, run.survey.size
    assert validation
    wanted = math.ceil(draw.wanted_cells(run.problem) / validation.cells)
    is_table = run.problem.schema.rows is not None and run.survey.observed > 100
    affordable = int(BUDGET / (size + _OVERHEAD) / (_COST_OF_A_TABLE if is_table else 1))
    count = min(wanted, draw.most_folds(run.survey), affordable)
    if count < 2 or run.fill.is_exact or run.options.holdout:
        return ()
    known, flags = (plane_source(run.engine, name).load() for name in (OMEGA, FLAGS))
    problem = replace(run.problem, mask=InMemory(known | (flags == HELD)), truth=None)
    preparation, fit = replace(run.preparation, problem=problem), _global_fit(run, stages)
    layout, folds = layout_for_shape(run.survey.shape, run.options.square, size), []
    for number in range(1, count):
        engine = MemoryEngine(layout, run.engine.dtype, run.engine.pool, size, size)
        other = Run(engine, preparation, run.first_scaling, run.options, run.modes)
        other.most_at_ends = run.most_at_ends
        other.hold_out(number)
        if not other.validation:
            continue
        other.fill = replace(other.fill, roughness=run.fill.roughness)
        other = fit.repeated_on(other) if fit else other
        values, known = (plane_source(engine, name).load() for name in (ITERATE, OMEGA))
        assert other.validation
        errors = other.held_out_errors()
        folds.append(ExtraFold(other.validation, values, known, errors, other.fill.shift))
    return tuple(folds)


def _global_fit(run: Run, stages: list[Stage[Any]]) -> SoftRanks | None:
    for stage in reversed(stages):
        if isinstance(stage, OutlierSearch) and run.fill.has_outliers:
            return stage.refit(run)
        if isinstance(stage, SoftRanks):
            return stage
    return None
