"""The costs of a job by the manual's formulas, and the plan that follows from them."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Computed
from tmac_cli.errors import ResourceError
from tmac_cli.pipeline import planning
from tmac_cli.solver.fitting.settings import resolve_modes

SHAPE, SIZE, MIB = (1000, 500, 400), 2 * 10**8, 2**20


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    monkeypatch.setattr(planning, "resident_memory", lambda: 100 * MIB)
    monkeypatch.setattr(planning, "memory_ceiling", lambda: 10**12)
    monkeypatch.setattr(planning.shutil, "disk_usage", lambda _: SimpleNamespace(free=10**10))


def costs_of(shape=SHAPE, dtype="f4", threads=2, has_truth=False, **keywords):
    data, options = Computed(None, shape, np.dtype("f4"), 0), Options.parse(**keywords)
    problem = Problem(data, truth=data if has_truth else None)
    modes = resolve_modes(options, shape, False)
    return planning.Costs(problem, options, modes, np.dtype(dtype), threads)


def plan_of(**keywords):
    return planning.plan_local(costs_of(**keywords), Path())


@pytest.mark.parametrize(
    ("keywords", "values"),
    [
        ({"rank": 5}, 1),
        ({"rank": 5, "has_truth": True}, 2),
        ({"rank": 5, "denoise": True}, 2),
        ({}, 3),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_state_is_a_few_values_and_four_bytes_an_entry(keywords, values, dtype):
    costs = costs_of(dtype=dtype, **keywords)
    assert costs.state == SIZE * (values * int(dtype[1]) + 4)
    assert 0 < costs.in_memory(costs.memory_layout) - costs.state < 0.25 * costs.state


def test_the_job_goes_to_disk_one_byte_below_its_need():
    needed = plan_of().memory_needed
    assert needed == 100 * MIB + costs_of().in_memory(costs_of().memory_layout)
    at, below = (plan_of(memory_limit=needed - each) for each in (0, 1))
    assert (at.engine, at.blocks_at_once, below.engine) == ("memory", 1, "disk")
    assert plan_of().blocks_at_once == 2


@pytest.mark.parametrize("limit", [400, 600, 1500])
def test_a_plan_for_the_disk_uses_its_limit_and_stays_within_it(limit):
    costs, plan = costs_of(), plan_of(memory_limit=limit * MIB)
    used = 100 * MIB + costs.fixed(plan.layout) + plan.blocks_at_once * costs.block_bytes
    used += plan.slab_entries * 2 * (16 + 3 * 4)
    assert plan.blocks_at_once and plan.slab_entries >= 500 * 400
    assert used <= limit * MIB
    assert used > (limit - 1) * MIB or plan.slab_entries == 2**24


def test_the_limit_that_is_named_for_blocks_has_room_for_one_and_little_more():
    enough = plan_of(memory_limit=600 * MIB).limit_for_blocks
    assert [plan_of(memory_limit=enough - less * MIB).blocks_at_once for less in (0, 3)] == [1, 0]


def test_the_strips_of_a_long_table_are_not_single_columns():
    assert plan_of(shape=(10**6, 10)).strip_entries >= 10**7


def test_only_a_large_job_in_double_precision_stages_its_input():
    jobs = [{"dtype": "f8"}, {"dtype": "f4"}, {"dtype": "f8", "shape": (50, 50, 50)}]
    assert [bool(plan_of(**each).staging_entries) for each in jobs] == [True, False, False]


def test_what_cannot_work_from_disk_is_refused():
    with pytest.raises(ResourceError, match="works in memory only"):
        plan_of(method="falrtc", memory_limit="1G")
    with pytest.raises(ResourceError, match="of scratch space"):
        plan_of(shape=(4000, 500, 400), memory_limit="1G")


def test_workers_share_the_state():
    one, four = (planning.plan_cluster(costs_of(), n, 10**12).memory_needed for n in (1, 4))
    assert one - four == SIZE * 16 * 3 // 4
    assert planning.plan_cluster(costs_of(), 4, four).engine == "dask"
    with pytest.raises(ResourceError, match="Each of the 4 workers"):
        planning.plan_cluster(costs_of(memory_limit=four - 1), 4, 10**12)
