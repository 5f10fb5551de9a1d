"""Matching a mask, a region or a truth to the tensor by what their files say of the entries."""

from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Source, Spread
from tmac_cli.core.views import Rearranged
from tmac_cli.errors import InputError
from tmac_cli.formats.base.conventions import as_seconds, calendar_of
from tmac_cli.formats.base.variable import Dimension, Grid, Variable

_REMEDY = "Put it on the tensor's grid or, to match it by position, save it as .npy."
# Coordinates match if they lie within this share of a step: one file may hold them in float32.
_SLACK = 0.02


def aligned(
    source: Source, own: Variable, tensor: Variable, is_table: bool, label: str, warnings: list[str]
) -> Source:
    """With its entries where the tensor has the same dimensions, coordinates and place."""
    if own.grid and tensor.grid and not own.grid.agrees_with(tensor.grid):
        if own.grid.numbers != tuple(np.eye(4).ravel()):
            return _turned(source, own.grid, tensor.grid, label)
        warnings.append(f"{label} has the identity as its affine, and was matched by position.")
    have, want = _by_shared_labels(own, tensor)
    if not (have and want and (axes := _axes_in_tensor(have, want, is_table, label))):
        return source
    order = sorted(range(len(axes)), key=axes.__getitem__)
    places: dict[int, Array] = {}
    for n, axis in enumerate(order):
        if source.shape[axis] > 1 or own.is_long:  # one map stands for all times
            found = _matched(have[axis], want[axes[axis]], own, is_table, label, tensor.row_labels)
            places |= {} if found is None else {n: found}
    if places or order != sorted(order):
        source = Rearranged(source, order, places)
    if len(have) == len(want):
        return source
    targets = dict(enumerate(sorted(axes)))
    lengths = dict(zip(sorted(axes), source.shape, strict=True))
    return Spread(source, tuple(lengths.get(n, 1) for n in range(len(want))), targets)


def _by_shared_labels(own: Variable, tensor: Variable) -> tuple[list[Dimension], list[Dimension]]:
    """The dimensions of both.

    The rows of two wide tables go by the label columns that they share.
    """
    have, want = own.dimensions(), tensor.dimensions()
    mine, theirs = own.row_labels(), tensor.row_labels()
    if not (mine and theirs):
        return have, want
    are_times = all(as_seconds(each[0]) is not None for each in (have, want))
    labels = want[0].labels or ()
    tells_rows_apart = want[0].values is not None and len({*labels}) == len(labels)
    if tells_rows_apart and (are_times or have[0].name == want[0].name):
        return have, want
    pairs = [
        (name, labels, other)
        for name, labels in mine.items()
        for other_name, other in theirs.items()
        if name.casefold() == other_name.casefold()
        or len(set(labels)) == len(labels) == len({*labels} & {*other})
    ]
    if not pairs:
        return have, want
    names, *sides = zip(*pairs, strict=True)
    joined = (list(map(" ".join, zip(*side, strict=True))) for side in sides)
    first, second = (Dimension(" ".join(names), np.array(own, object), {}, own) for own in joined)
    return [first, *have[1:]], [second, *want[1:]]


def with_levels_of(tensor: Variable, own: Variable, source: Source) -> Source:
    """Each table numbers its categories in the order in which they come."""
    wanted, have = tensor.columns(), own.columns()
    if not (wanted and have and any(each.levels for each in wanted.each)):
        return source
    values, levels = source.load().copy(), {each.name: each.levels for each in have.each}
    by_column = values[None] if wanted.axis is None else np.moveaxis(values, wanted.axis, 0)
    for column, codes in zip(wanted.each, by_column, strict=True):
        if column.levels and (texts := levels.get(column.name)):
            places = [column.levels.index(t) if t in column.levels else np.nan for t in texts]
            codes[~np.isnan(codes)] = np.take(places, codes[~np.isnan(codes)].astype(int))
    return InMemory(values, source.unstreamable)


def disagreement(have: list[Dimension], want: list[Dimension]) -> str | None:
    """In what the axes of two tensors of one shape differ."""
    for one, other in zip(have, want, strict=True):
        if one.name != other.name:
            return f"dimensions, {one.name} against {other.name}"
        if one.values is not None and other.values is not None and _places(one, other) is not None:
            return f"coordinates along {one.name}"
    return None


def _axes_in_tensor(
    have: list[Dimension], want: list[Dimension], is_table: bool, label: str
) -> list[int] | None:
    """For each of its axes, the tensor's. None if the names do not tell."""
    own, names = [each.name for each in have], [each.name for each in want]
    if all(name and names.count(name) == 1 == own.count(name) for name in own):
        return [names.index(name) for name in own]
    if len(own) != len(names):
        return None
    if not is_table and any(a != b and a and a in names for a, b in zip(own, names, strict=True)):
        raise InputError(
            f"{label} has the dimensions {', '.join(own)}, and the tensor {', '.join(names)}. "
            "Rename them to match."
        )
    return list(range(len(own)))


def _matched(
    have: Dimension,
    want: Dimension,
    own: Variable,
    is_table: bool,
    label: str,
    row_labels: Callable[[], Collection[str]],
) -> Array | None:
    """Where each of the tensor's indices is along one axis. None if it is by position."""
    if have.values is None or want.values is None or (places := _places(have, want)) is None:
        return None
    if is_table and not own.is_long and _are_alike_but_for_blanks(have, want):
        return None
    is_found = places >= 0
    if is_table and want.name == "column" and is_found.any():  # labels may stand elsewhere in it
        is_found |= np.isin(want.labels or (), list(row_labels()))
    if is_found.all() or (own.is_long and is_found.any()):  # what a long table lacks is a gap
        _refuse_repeats(have, places, label)
        return places
    # A wide table may have names of its own, so long as it puts none of the tensor's elsewhere.
    if is_table and not own.is_long and (places == np.arange(len(places)))[is_found].all():
        return None
    example = (want.labels or want.values)[int(is_found.argmin())]
    if own.is_long:
        raise InputError(
            f"{label} has none of the tensor's labels along {want.name}, such as {example}. "
            "Check that the files belong together."
        )
    raise InputError(
        f"{label} lacks some of the tensor's coordinates along {want.name}, such as {example}. "
        f"{_REMEDY}"
    )


def _are_alike_but_for_blanks(have: Dimension, want: Dimension) -> bool:
    if not (have.labels and want.labels and len(have.labels) == len(want.labels)):
        return False
    return all(a == b or not (a and b) for a, b in zip(have.labels, want.labels, strict=True))


def _refuse_repeats(have: Dimension, places: Array, label: str) -> None:
    """A coordinate that stands twice does not say which of its slices is meant."""
    values = np.asarray(have.values).tolist()
    counts = Counter(values)
    for at in places[places >= 0].tolist():
        if counts[values[at]] > 1:
            raise InputError(
                f"{label} differs from the tensor along {have.name}, and cannot be matched, since "
                f"{(have.labels or values)[at]!r} repeats there. {_REMEDY}"
            )


def _places(have: Dimension, want: Dimension) -> Array | None:
    """Where each wanted label is, or -1; None if all are the same. Spelling does not count."""
    own, wanted = _comparable(have, want)
    if own.dtype.kind == wanted.dtype.kind == "f":
        steps = np.diff(np.unique(wanted))
        slack = _SLACK * steps.min() if len(steps) else 0
        if own.shape == wanted.shape and np.allclose(own, wanted, 0, slack, equal_nan=True):
            return None
        order = np.argsort(own, kind="stable")
        nearest = order[np.searchsorted(own[order], wanted - slack).clip(0, len(own) - 1)]
        return np.where(np.abs(own[nearest] - wanted) <= slack, nearest, -1)
    if own.tolist() == wanted.tolist():
        return None
    found = {name: at for at, name in enumerate(own.tolist())}
    return np.array([found.get(name, -1) for name in wanted.tolist()])


def _comparable(have: Dimension, want: Dimension) -> list[Array]:
    """Both as numbers in one unit, or else as their labels."""
    both = [np.asarray(each.values) for each in (have, want)]
    times = [as_seconds(each) for each in (have, want)]
    units = [str(each.attributes.get("units")) for each in (have, want)]
    is_as_stored = units[0] == units[1] and np.array_equal(both[0], both[1])
    is_as_stored &= both[0].dtype.kind != "M"  # their labels may be spelt differently
    if times[0] is not None and times[1] is not None and not is_as_stored:
        if calendar_of(have) != calendar_of(want):
            raise InputError(
                f"Two files count {want.name} in different calendars, {calendar_of(have)} and "
                f"{calendar_of(want)}. {_REMEDY}"
            )
        return [times[0], times[1]]
    if all(" since " in each for each in units) and units[0] != units[1]:
        raise InputError(
            f"Two files count {want.name} in units that cannot be compared, {units[0]!r} and "
            f"{units[1]!r}. {_REMEDY}"
        )
    if all(each.dtype.kind in "iuf" for each in both):
        is_longitude = str(want.attributes.get("units")).lower() in ("degrees_east", "degree_east")
        turns = is_longitude and np.ptp(both[1]) < 360
        return [each.astype(float) % 360 if turns else each.astype(float) for each in both]
    labels = [np.array(each.labels or each.values, object) for each in (have, want)]
    folded = [np.array([str(text).strip().casefold() for text in own], object) for own in labels]
    # Case does not count, unless it is all that tells two labels apart.
    are_apart = all(len({*a}) == len({*b}) for a, b in zip(folded, labels, strict=True))
    return folded if are_apart else labels


def _turned(source: Source, own: Grid, wanted: Grid, label: str) -> Source:
    """A volume whose voxels are the tensor's, stored in another order or direction."""
    refusal = InputError(f"{label} has another {own.name} than the tensor. {_REMEDY}")
    if own.name != "affine" or wanted.name != "affine" or len(source.shape) < 3:
        raise refusal
    affine, target = (np.reshape(each.numbers, (4, 4)) for each in (own, wanted))
    steps = (np.linalg.pinv(affine) @ target)[:3, :3]  # from the tensor's indices to its own
    order = np.abs(steps).argmax(axis=0).tolist()
    turn, places = np.diag([0.0, 0, 0, 1]), {}
    for axis, source_axis in enumerate(order):
        turn[source_axis, axis] = np.sign(steps[source_axis, axis])
        if steps[source_axis, axis] < 0:
            places[axis] = np.arange(source.shape[source_axis])[::-1]
            turn[source_axis, 3] = places[axis][0]
    if len(set(order)) < 3 or not wanted.agrees_with(Grid("", tuple((affine @ turn).ravel()))):
        raise refusal
    return Rearranged(source, [*order, *range(3, len(source.shape))], places)
