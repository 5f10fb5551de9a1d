"""The folds: the data with other entries held out each time, and the global fit in its gaps."""

import math
import time
from collections.abc import Callable

from tmac_cli.engines.base import FLAGS, OMEGA
from tmac_cli.solver.base.planes import HELD, plane_source
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.validation import draw

# The work of all folds together, which sets how many a tensor gets. The unit is an entry.
BUDGET = 40_000
# A fold costs this much before its first entry. A table has more estimators, and so costs more.
_OVERHEAD, _COST_OF_A_TABLE = 3000, 1.8
# A fold of a few wide gaps judges mostly by chance, so then up to four get a larger budget.
_FEW_GAPS, _FOLDS_FOR_FEW_GAPS, _FOR_FEW_GAPS = 8, 4, 10


def count_folds(run: Run) -> int:
    """Return the number of folds.

    Small data is cheap to fit again, and one fold judges it badly.
    """
    assert run.held_out
    wanted = math.ceil(draw.wanted_cells(run.problem) / run.held_out.cells)
    is_table = run.problem.schema.rows is not None and run.survey.observed > 100
    budget = BUDGET * (_FOR_FEW_GAPS if run.held_out.cells < _FEW_GAPS else 1)
    affordable = int(budget / (run.survey.size + _OVERHEAD) / (_COST_OF_A_TABLE if is_table else 1))
    affordable = min(affordable, max(_FOLDS_FOR_FEW_GAPS, affordable * BUDGET // (budget or 1)))
    count = 1 if run.options.holdout else min(wanted, draw.most_folds(run.survey), affordable)
    if math.isfinite(left := run.deadline - time.perf_counter()):
        # A fold takes about as long as the search did, and the estimators need half of the time.
        searched = (run.options.max_time or 0) - left
        if 2 * (count + 1) * searched > left and count > 1:
            run.standing.was_hurried = True
            return 1
    return count


def folds_of(run: Run, global_fit: Callable[[Run], object] | None) -> list[Run]:
    """Return a fitted run for each fold. Large data has one: the run itself, as it stands."""
    if not global_fit or (count := count_folds(run)) < 2:
        return [run]
    known, flags = (plane_source(run.engine, name).load() for name in (OMEGA, FLAGS))
    folds = []
    for number in range(count):
        fold = run.copy_with(known | (flags == HELD))
        fold.hold_out(number)
        if fold.validation:
            global_fit(fold)
            fold.standing.errors = fold.held_out_errors()
            folds.append(fold)
    return folds if len(folds) > 1 else [run]
