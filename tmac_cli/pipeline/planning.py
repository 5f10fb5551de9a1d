"""How much memory and scratch space a job needs, and so where it runs and in what pieces."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import BLOCK_ENTRIES, Source
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, TILE_BYTES, plane_dtype
from tmac_cli.engines.layout import Layout, layout_for_shape, layout_for_source
from tmac_cli.engines.machine import memory_ceiling, resident_memory
from tmac_cli.errors import ResourceError
from tmac_cli.pipeline.stages import needs_of
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.fitting.settings import ModeSettings
from tmac_cli.solver.fitting.stage import Needs
from tmac_cli.solver.global_fit import stages_for
from tmac_cli.solver.prepare.truth import TRUTH

# The cut mode's products run at full speed on slabs of this many rows.
_EFFICIENT_ROWS = 96
_LEAST_SLAB_BYTES = 2**22
_STAGING_ENTRIES = 2**20
_STRIP_ENTRIES = 2**18
# Every strip reads the cut mode's whole basis, which costs more than a narrower strip's own work.
_NARROWEST_STRIP = 16
_LARGEST_DISK_SLAB = 2**24
# Libraries that load later, BLAS's buffers, and what the allocator holds back.
_OVERHEAD = 24 * 2**20
# The interpreter's own size varies by this much from run to run.
_SLACK = 2**21
# Bytes for each entry of a block that is being surveyed, loaded or written.
_BLOCK_BYTES = 48
# The same for a block of a later stage, with its margins, in single precision.
_BYTES_IN_A_BLOCK = 140


@dataclass(frozen=True)
class Plan:
    engine: str
    """`memory`, `disk` or `dask`."""
    layout: Layout
    slab_entries: int
    strip_entries: int
    memory_needed: int
    """What the job would need to run in memory, with the interpreter."""
    limit: int
    blocks_at_once: int
    """How many blocks the memory has room for; 0 if not even for one."""
    staging_entries: int = 0
    """Awkward inputs go to scratch files in pieces of this size; 0 keeps them in memory."""
    limit_for_blocks: int = 0
    """The least limit that has room for a block."""


@dataclass(frozen=True)
class Costs:
    """A job's needs in bytes. The formulas are in docs/scaling.md."""

    problem: Problem
    options: Options
    modes: list[ModeSettings]
    dtype: np.dtype[Any]
    threads: int

    @property
    def needs(self) -> Needs:
        """Return what all the stages of the job need together."""
        return needs_of(self.options, self.problem)

    @property
    def memory_layout(self) -> Layout:
        """Return how the tensor would be cut into slabs in memory, at its highest rank."""
        rank = max(mode.r_max for mode in self.modes)
        return layout_for_shape(self.problem.shape, self.options.square, rank)

    @property
    def entry_bytes(self) -> int:
        """Return the engine's bytes for each entry. Ω's lists of positions add at most 2."""
        planes = {
            ITERATE,
            OMEGA,
            FLAGS,
            *self.needs.planes,
            *([TRUTH] if self.problem.truth else []),
        }
        whole = self.needs.whole_arrays * self.dtype.itemsize
        return sum(plane_dtype(name, self.dtype).itemsize for name in planes) + whole + 2

    @property
    def state(self) -> int:
        """Return the bytes of the solver's state for the whole tensor."""
        return self.problem.data.size * self.entry_bytes

    @property
    def block_bytes(self) -> int:
        """Return the bytes that an estimator needs for one block."""
        has_blocks = self.options.family == "auto" or self.options.wants_standard_errors
        entries = min(self.problem.data.size, BLOCKS.entries) * has_blocks
        return entries * _BYTES_IN_A_BLOCK * self.dtype.itemsize // 4

    def blocks_within(self, room: float) -> int:
        """Return how many blocks may be in work at once in so many bytes."""
        return int(min(self.threads, max(0, room) // max(self.block_bytes, 1)))

    def in_memory(self, layout: Layout) -> int:
        """Return the bytes that the memory engine needs."""
        copies = sum(_bytes(s) for s in self.problem.sources if needs_copy(s, layout))
        slab = memory_slab_entries(layout, self.threads, self.dtype)
        buffers = min(self.threads * slab, self.problem.data.size) * self.dtype.itemsize
        return self.fixed(layout) + self.state + copies + max(buffers, self.block_bytes)

    def disk_slab_bytes(self) -> int:
        """Count a slab entry's bytes on all threads: the state, two products and a tile."""
        return self.threads * (self.entry_bytes + 3 * self.dtype.itemsize)

    def fixed(self, layout: Layout) -> int:
        """Return what does not depend on the engine or on the size of its slabs."""
        blocks = max(BLOCK_ENTRIES, 2 * layout.columns) * _BLOCK_BYTES * self.dtype.itemsize // 4
        tiles = max(TILE_BYTES, layout.columns * self.dtype.itemsize) * (len(layout.shape) + 5)
        small = sum(self._mode_entries(layout, mode) for mode in layout.unfoldings)
        return _OVERHEAD + self.threads * (blocks // 2 + tiles) + small * self.dtype.itemsize

    def _mode_entries(self, layout: Layout, mode: int) -> int:
        unfolding = layout.unfoldings[mode]
        rank = self.modes[mode].r_max if mode < len(self.modes) else unfolding.full_rank
        kinds = stages_for(self.options, self.problem)
        own = max(kind.matrix_entries(unfolding, rank, self.threads) for kind in kinds)
        return own + rank * unfolding.others * 2 * self.options.factors


def needs_copy(source: Source, layout: Layout) -> bool:
    """Return whether reading slabs straight from the source would be slow."""
    return source.axis is not None and (source.axis != layout.cut or source.grain > 1)


def memory_slab_entries(layout: Layout, threads: int, dtype: np.dtype[Any]) -> int:
    """Return a slab's size: tall enough for BLAS, with all buffers within one float32 tensor."""
    slabs = threads * np.finfo(dtype).bits // 32
    rows = min(_EFFICIENT_ROWS, math.ceil(layout.rows / slabs))
    return max(rows * layout.columns, _LEAST_SLAB_BYTES // dtype.itemsize)


def memory_needed(costs: Costs) -> int:
    """Return the bytes that the process needs to do the job in memory."""
    return resident_memory() + costs.in_memory(costs.memory_layout)


def plan_local(costs: Costs, scratch: Path) -> Plan:
    """Plan to work in memory if the job fits, or else from disk. Refuse if neither works."""
    options, problem = costs.options, costs.problem
    limit, needed = options.memory_limit or memory_ceiling(), memory_needed(costs)
    if needed <= limit:
        layout = costs.memory_layout
        slab = memory_slab_entries(layout, costs.threads, costs.dtype)
        strip = max(_STRIP_ENTRIES, min(_EFFICIENT_ROWS * layout.rows, slab))
        strip = max(strip, _NARROWEST_STRIP * layout.rows)
        # Beside double-precision planes, a copy of the input would pass three times its size.
        is_staged = np.finfo(costs.dtype).bits == 64 and problem.data.size > _STAGING_ENTRIES
        staging = _STAGING_ENTRIES if is_staged else 0
        blocks = max(1, costs.blocks_within(limit - needed + costs.block_bytes))
        return Plan("memory", layout, slab, strip, needed, limit, blocks, staging)

    shortfall = (
        f"The job needs {format_size(needed)} of memory, and the limit is {format_size(limit)}"
    )
    if costs.needs.whole_arrays:
        raise ResourceError(
            f"{shortfall}. --method {options.method} works in memory only: "
            "raise --memory-limit, or use --method tmac, which can work from disk."
        )
    _refuse_unstreamable(problem, shortfall, "raise --memory-limit")
    layout = layout_for_source(problem.data, options.square)
    fixed = resident_memory() + costs.fixed(layout)
    staged = [source for source in problem.sources if needs_copy(source, layout)]
    least = fixed + max(layout.columns, layout.rows) * costs.disk_slab_bytes()
    # A copy is made a plane of the source at a time, through three buffers.
    least = max([least, *(fixed + 3 * _bytes(s) // s.shape[s.axis or 0] for s in staged)])
    if least > limit:
        raise ResourceError(
            f"Even from disk the job needs {format_size(min(least, needed) + _SLACK)} of memory, "
            f"and the limit is {format_size(limit)}. Raise --memory-limit, or lower --threads or "
            "--r-max."
        )
    _check_scratch(scratch, costs.state + sum(map(_bytes, staged)))
    # Blocks get up to half of what is spare, or all of it if that makes room for the first.
    blocks = costs.blocks_within((limit - least) / 2) or min(1, costs.blocks_within(limit - least))
    room = limit - fixed - blocks * costs.block_bytes
    entries = min(room // costs.disk_slab_bytes(), _LARGEST_DISK_SLAB)
    enough = least + costs.block_bytes + _SLACK
    return Plan("disk", layout, entries, entries, needed, limit, blocks, entries, enough)


def plan_cluster(costs: Costs, workers: int, room: int) -> Plan:
    """Plan to work on Dask. `room` is what each worker can take before Dask pauses it."""
    options, problem = costs.options, costs.problem
    _refuse_unstreamable(problem, "Dask workers read their own slabs", "drop --scheduler")
    layout = layout_for_source(problem.data, options.square)
    needed = costs.fixed(layout) + costs.state // min(workers, layout.rows)
    needed += costs.threads * costs.block_bytes
    limit = max(0, min(room, options.memory_limit or room))
    if needed > limit:
        raise ResourceError(
            f"Each of the {workers} workers needs {format_size(needed)} of memory, and the limit "
            f"leaves {format_size(limit)}. Add workers or raise their --memory-limit; or drop "
            "--scheduler, so that the job can work from disk."
        )
    slab = memory_slab_entries(layout, workers * costs.threads, costs.dtype)
    return Plan("dask", layout, slab, slab, needed, needed, costs.threads)


def require_memory(needed: int, purpose: str) -> None:
    """Refuse work that cannot be done from disk, if there is no room for it."""
    if needed > (room := memory_ceiling() - resident_memory()):
        raise ResourceError(
            f"{purpose} needs {format_size(needed)} of memory, and {format_size(room)} is "
            "available. Use a smaller one."
        )


def _refuse_unstreamable(problem: Problem, situation: str, remedy: str) -> None:
    for source in problem.sources:
        if source.unstreamable:
            raise ResourceError(
                f"{situation}, but {source.unstreamable} cannot be streamed. "
                f"Save it as .npy, .h5, .nc or .mat 7.3, or {remedy}."
            )


def _check_scratch(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise ResourceError(
            f"Working from disk needs {format_size(needed)} of scratch space, and {folder} has "
            f"{format_size(free)} free. Choose another folder with --scratch."
        )


def _bytes(source: Source) -> int:
    return source.size * source.dtype.itemsize
