"""Which kind of job a problem needs."""

from collections.abc import Callable

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import is_tensor
from tmac_cli.job.by_columns import ColumnJob
from tmac_cli.job.job import Job
from tmac_cli.job.resume import Checkpoint

# Checkpoints before this version hold every table as a matrix of plain numbers.
_FIRST_WITH_COLUMNS = 3


def job_for(
    problem: Problem,
    options: Options,
    checkpoint: Checkpoint | None = None,
    announce: Callable[[str], None] = lambda _: None,
) -> Job | ColumnJob:
    columns, stored = problem.columns, checkpoint and checkpoint.load()
    is_older = stored and stored[1].get("first_version", stored[0]) < _FIRST_WITH_COLUMNS
    has_kinds = columns and (columns.are_named or any(each.kind for each in columns.each))
    is_asked = options.names_columns or options.save_model or not is_tensor(problem.shape)
    is_plain_only = options.factors or is_older or problem.data.dtype.kind == "c"
    if is_asked or (has_kinds and not is_plain_only):
        return ColumnJob(problem, options, checkpoint, announce)
    job = Job(problem, options, checkpoint, announce)
    if has_kinds and options.factors:
        announce("Factors are of plain numbers, so no column was taken as an angle or a category.")
    return job
