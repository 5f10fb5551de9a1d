"""Each transform on its own: what it gives the solver, and that its inverse undoes it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from tests.helpers import sample
from tmac_cli import OptionError
from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Angle, Category, Label, Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.schema import Groups, Quantity, Schema
from tmac_cli.core.sources import InMemory, Staged
from tmac_cli.transforms import unit_sizes
from tmac_cli.transforms.censoring import Censoring
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.folding import Fold
from tmac_cli.transforms.reordering import Reordering
from tmac_cli.transforms.solution import HeldOut, Solution
from tmac_cli.transforms.symmetry import Symmetry
from tmac_cli.transforms.table import Table

NAN = np.nan
CUBE = np.arange(3 * 11 * 4.0).reshape(3, 11, 4)


def solved_as(values, is_held):
    """A solution that has these values everywhere."""
    own, source = values[is_held], InMemory(values)
    held = HeldOut(np.nonzero(is_held), own, own, own, own, *np.ones((3, len(own))))
    return Solution(source, source, None, [held], lambda _: source)


def streamed(values, axis, tmp_path):
    return InMemory(values) if axis is None else Staged(InMemory(values), axis, tmp_path, 99)


def in_blocks(source, step):
    axis = source.axis or 0
    length = source.shape[axis]
    parts = [source.read(axis, at, min(at + step, length)) for at in range(0, length, step)]
    return np.concatenate(parts, axis)


@pytest.mark.parametrize("cut", [None, 0, 1, 2])
def test_a_fold_pads_the_last_period_and_leaves_it_unfilled(tmp_path, cut):
    fold, problem = Fold(CUBE.shape, 1, 3), Problem(streamed(CUBE, cut, tmp_path))
    folded, _ = fold.forward(problem, Options())
    expected = np.pad(CUBE, [(0, 0), (0, 1), (0, 0)], constant_values=NAN).reshape(3, 4, 3, 4)
    assert_array_equal(in_blocks(folded.data, 2), expected)
    assert_array_equal(folded.data.read(2, 1, 3), expected[:, :, 1:])
    assert_array_equal(folded.region.load(), ~np.isnan(expected))
    assert folded.mask is None


def test_the_padding_of_integers_is_masked_and_whole_periods_need_none():
    whole = Problem(InMemory(CUBE.astype(int)))
    assert Fold(CUBE.shape, 1, 3).forward(whole, Options())[0].mask.load().sum() == CUBE.size
    assert Fold(CUBE.shape, 2, 2).forward(whole, Options())[0].region is None


@pytest.mark.parametrize("cut", range(4))
def test_a_folded_solution_comes_back_in_any_blocks(tmp_path, cut):
    fold = Fold(CUBE.shape, 1, 3, tmp_path)
    folded = fold.split(CUBE)
    solution = solved_as(folded, folded % 7 == 0)
    found = fold.inverse(replace(solution, fills=streamed(folded, cut, tmp_path)))
    for source in (found.fills, found.errors, found.draws(0)):
        assert_array_equal(in_blocks(source, 2), CUBE)
    assert_array_equal(CUBE[found.held_out[0].index], found.held_out[0].truth)


def test_a_fold_moves_what_names_an_axis_and_messages_name_the_users_own():
    hour = Axis("hour", list("abcdefghijk"), CUBE[0, :, 0])
    axes = Axes({1: hour, 2: Axis(labels=list("wxyz"), coordinates=CUBE[0, 0], unit="m")})
    schema, encoded = Schema(unordered=(0, 1, 2)), Encoded(2, None, None)
    problem = Problem(InMemory(CUBE), axes=axes, schema=schema, encoded=encoded)
    folded, options = Fold(CUBE.shape, 1, 3).forward(problem, Options(standardize=2))
    assert (options.standardize, folded.encoded.axis, folded.schema.unordered) == (3, 3, (0, 3))
    assert (folded.axes[1].labels, folded.axes[1].coordinates) == (list("adgj"), None)
    assert folded.axes[3] is axes[2]
    names = ["axis 0", "axis 1 (hour), by period,", "axis 1 (hour), within a period,", "axis 2"]
    assert list(map(folded.axes.name, range(4))) == names
    assert folded.axes.place((2, 1, 2, 3)) == "[2, f, z]"
    with pytest.raises(OptionError, match="holds the columns"):
        Fold(CUBE.shape, 2, 2).forward(problem, Options())


@pytest.mark.parametrize(
    ("axis", "period", "text"),
    [(3, 2, "0 to 2, not 3"), (1, 11, "2 to 10, not 11"), (1, 1, "not 1")],
)
def test_a_fold_that_does_not_fit_is_refused(axis, period, text):
    with pytest.raises(OptionError, match=text):
        Fold(CUBE.shape, axis, period)


@pytest.mark.parametrize("has_region", [False, True])
def test_the_seam_goes_to_the_middle_of_the_fullest_stretch(has_region):
    values, region = np.full((3, 40), NAN), np.ones((3, 40), bool)
    values[:, 10:16] = values[1:, 28:36] = 1
    region[0, 28:36], region[:, :16] = False, True
    values[0, 10 : 16 * has_region : 5] = NAN
    problem = Problem(InMemory(values), schema=Schema(wrapped=(1,)))
    problem = replace(problem, region=InMemory(region) if has_region else None)
    (places,) = Reordering.away_from_seams(problem).places.values()
    assert_array_equal(places, np.roll(np.arange(40), -31 if has_region else -13))


def test_a_reordering_keeps_each_entry_with_its_label():
    turn = Reordering({2: np.array([1, 2, 3, 0])})
    axes = Axes({1: Axis("y"), 2: Axis("x", list("wxyz"), CUBE[0, 0], "m")})
    turned, _ = turn.forward(Problem(InMemory(CUBE), axes=axes), Options())
    assert_array_equal(values := turned.data.load(), np.roll(CUBE, -1, 2))
    assert (turned.axes[2].labels, turned.axes[2].unit) == (list("xyzw"), "m")
    assert_array_equal(turned.axes[2].coordinates, values[0, 0])
    assert turned.axes[1] is axes[1]
    found = turn.inverse(solved_as(values, values % 7 == 0))
    assert_array_equal(found.fills.load(), CUBE)
    assert_array_equal(CUBE[found.held_out[0].index], found.held_out[0].truth)


def test_symmetry_needs_five_equal_pairs_of_three_values():
    def holds(*upper, change=0):
        values = np.full((4, 4), NAN)
        values[np.triu_indices(4, 1)] = values.T[np.triu_indices(4, 1)] = upper
        values[1, 0] += change
        return Symmetry.holds_in(Problem(InMemory(np.where(np.eye(4), 9, values))), True)

    assert holds(1, 2, 3, 1, 2, NAN)
    assert not holds(1, 2, 3, 1, NAN, NAN)
    assert not holds(1, 2, 2, 1, 2, 1)
    assert not holds(1, 2, 3, 4, 5, 6, change=1e-9)
    assert not any(
        Symmetry.holds_in(Problem(InMemory(each)), True) for each in (CUBE[0], CUBE[:, :3])
    )


def test_mirror_entries_share_their_value_their_error_and_their_draw():
    values = np.array([[1, 5, NAN], [NAN, 2, NAN], [NAN, NAN, NAN]])
    symmetry = Symmetry(Problem(InMemory(values)))
    region = np.triu(np.ones((3, 3), bool), 2)
    problem, _ = symmetry.forward(Problem(InMemory(values), region=InMemory(region)), Options())
    assert problem.data.load()[1, 0] == 5
    assert_array_equal(problem.region.load(), region | region.T)
    found = symmetry.inverse(solved_as(np.arange(9.0).reshape(3, 3), region))
    assert_array_equal(found.fills.load(), [[1, 5, 4], [5, 2, 6], [4, 6, 8]])
    assert_array_equal(found.errors.load(), [[0, 0, 4], [0, 0, 6], [4, 6, 8]])
    assert_array_equal(found.draws(0).load(), [[0, 1, 2], [1, 4, 5], [2, 5, 8]])


@pytest.mark.parametrize(("is_logarithmic", "side", "axis"), [(0, 1, 1), (1, 1, 0), (0, -1, 1)])
def test_a_censored_cell_gets_the_mean_of_its_truncated_regression(is_logarithmic, side, axis):
    cause, noise = np.random.default_rng(0).standard_normal((2, 1500))
    effect, outward = 0.8 * cause + 0.6 * noise, np.exp if is_logarithmic else np.positive
    is_cut, ends = side * effect < -0.5, np.full((2, 1500, 2), [[[-np.inf]], [[np.inf]]])
    ends[int(side > 0), is_cut, 1] = outward(-0.5 * side)
    values = np.moveaxis(np.c_[cause, np.where(is_cut, NAN, outward(effect))], 1, axis)
    columns = Columns(
        axis, [Column("a", 0), Column("b", 1)], cell_bounds=tuple(np.moveaxis(ends, 2, axis + 1))
    )
    censoring = Censoring(Diagnostics())
    given, _ = censoring.forward(Problem(InMemory(values), columns=columns), Options())
    found = censoring.inverse(solved_as(np.zeros(values.shape), np.ones(values.shape, bool)))
    fills, errors, draw = (
        s.load()[np.isnan(values)] for s in (found.fills, found.errors, found.draws(0))
    )
    centres = 0.8 * side * cause[is_cut]
    edges = (-0.5 - centres) / 0.6
    expected = side * (centres - 0.6 * norm.pdf(edges) / norm.cdf(edges))
    assert np.abs((np.log(fills) if is_logarithmic else fills) - expected).mean() < 0.08
    assert_allclose(given.data.load()[np.isnan(values)], fills)
    assert (side * draw < side * outward(-0.5 * side)).all()
    assert 0.85 < np.std((draw - fills) / errors) < 1.15
    assert len(found.held_out[0].truth) == 3000 - is_cut.sum()


KINDS = [Number(), Label(), Angle(), Category(np.array([3.0, 5, 7])), Number(True)]
ENCODING = Encoding(
    [Quantity(Column(name, n), k) for n, (name, k) in enumerate(zip("nlack", KINDS, strict=True))]
)
ROWS = np.array([[1, 0, 10, 3, 1], [2, 0, 350, 5, 10], [6, 0, 20, 5, 100], [9, 0, NAN, 7, NAN]])


def table_of(values=ROWS, axis=1, **changes):
    columns = Columns(axis, [each.column for each in ENCODING.quantities], 1 - axis)
    problem = Problem(
        InMemory(np.moveaxis(values, 1, axis)), columns=columns, schema=Schema(1 - axis)
    )
    return Table.of(replace(problem, **changes))


def test_an_encoding_knows_whose_each_number_is():
    assert ENCODING.owners.tolist() == [0, 2, 2, 3, 3, 3, 4]
    assert ENCODING.leaders.tolist() == [0, 1, 1, 3, 3, 3, 6]
    informing = [replace(each, is_filled=each.title != "a") for each in ENCODING.quantities]
    assert Encoding(informing).leaders.tolist() == [0, -1, -1, 3, 3, 3, 6]
    assert ENCODING.any_part(np.arange(7) == 4).tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize("axis", [0, 1])
def test_a_series_is_sorted_onto_its_grid_and_comes_back_in_its_own_order(axis):
    schema = Schema(1 - axis, 1 - axis, np.array([4.0, 0, 1, 2]))
    truth = InMemory(np.moveaxis(np.nan_to_num(ROWS, nan=90), 1, axis))
    coding = ColumnCoding(table_of(axis=axis, schema=schema, truth=truth), ENCODING, axis)
    problem, options = coding.forward(
        coding.table.given, Options(kind=("angle",), inside_only=True)
    )
    encoded, region = (np.moveaxis(each.load(), axis, 1) for each in (problem.data, problem.region))
    assert_array_equal(encoded[:, 0], [2, 6, 9, NAN, 1])
    assert np.argwhere(region).tolist() == [[2, 1], [2, 2], [2, 6]]
    assert problem.axes[axis].labels == list("naaccck")
    assert problem.axes[1 - axis].labels == list("12330")
    assert_allclose(
        np.moveaxis(problem.truth.load(), axis, 1)[2], [9, 1, 0, 0, 0, 1, np.log(90)], atol=1e-9
    )
    assert problem.encoded.is_trusted.tolist() == [0, 1, 1, 1, 1, 1, 0]
    assert (options.kind, options.inside_only, options.standardize) == (None, False, axis)
    back = coding.inverse(Solution(problem.data)).fills.load()
    assert_allclose(np.delete(np.moveaxis(back, axis, 1), 1, 1), np.delete(ROWS, 1, 1))


def test_uneven_times_go_to_the_solver_as_coordinates():
    def coordinates(*stamps):
        schema, axes = (
            Schema(0, 0, np.array(stamps)),
            Axes({0: Axis(coordinates=ROWS[:, 0]), 1: Axis(coordinates=ROWS[0])}),
        )
        found = table_of(schema=schema, axes=axes).problem(ENCODING).axes.each
        return {n: a.coordinates.tolist() for n, a in found.items() if a.coordinates is not None}

    assert coordinates(3.0, 2, 1, 0) == {}
    assert coordinates(7.7, 2.4, 1, 0) == {0: [0, 1, 2.4, 7.7]}


@pytest.mark.parametrize(
    ("schema", "plain"),
    [
        (Schema(0), [16 / 3, 15, 50.5]),
        (Schema(0, 0), [3.5, 15, 50.5]),
        (Schema(0, groups=Groups([np.array([0, 1, 1, 1])], np.arange(4.0), True)), [6, 20, 100]),
    ],
    ids=["records", "series", "panel"],
)
def test_held_out_cells_are_decoded_beside_their_plain_fills(schema, plain):
    """The category has only two of its three indicators held out, and so is not scored."""
    index, fills = (np.ones(6, int), np.array([0, 1, 2, 3, 4, 6])), np.array([4.0, 1, 0, 1, 0, 0])
    held = HeldOut(index, fills, fills, fills, fills, np.arange(1.0, 7), *np.ones((2, 6)))
    found = ColumnCoding(table_of(schema=schema), ENCODING).decoded(held)
    assert np.array(found.index).tolist() == [[1, 1, 1], [0, 2, 4]]
    assert_allclose(
        [found.truth, found.fills, found.weights], [[2, 350, 10], [4, 90, 1], [1, 2, 6]]
    )
    assert_allclose([found.plain, found.means], [plain, [4.5, 380 / 3, 37]])


def test_informing_text_follows_the_rows_and_has_nothing_to_fill():
    table = table_of(schema=Schema(0, 0, np.array([3.0, 2, 1, 0])))
    longer = table.with_texts([np.array([NAN, 1, 0, 0])])
    assert_array_equal(longer.values[:, -1], [0, 0, 1, NAN])
    assert_array_equal(longer.wanted, np.c_[table.wanted, np.zeros(4)])
    assert_array_equal(longer.as_given(longer.values), ROWS)


def test_held_out_entries_are_joined_and_chosen_field_by_field():
    first, second = (solved_as(CUBE, sample(CUBE.shape, 0.1, n)).held_out[0] for n in (1, 2))
    both = HeldOut.joined([first, second])
    again = both.subset(np.arange(len(both.truth)) >= len(first.truth))
    assert all(map(np.array_equal, vars(again).values(), vars(second).values()))


def test_the_solver_gets_a_region_only_if_some_gap_is_to_stay_empty():
    assert table_of().problem(ENCODING).region is None
    region = InMemory(np.arange(5) != np.full((4, 1), 4))
    assert not table_of(region=region).problem(ENCODING).region.load()[3, 6]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([0, 0, 7, 7, NAN], True),
        ([0, 0, 0, 0, 7], False),
        ([0, 7, 7, 7, 7], False),
        ([0, 0, 3, 7, 7], False),
    ],
)
def test_a_column_is_trusted_if_it_repeats_just_two_values(column, expected):
    values = np.c_[column, [1, 2, 4, 8, 16]]
    columns = Columns(1, [Column("a", 0), Column("b", 1)], 0)
    table = Table.of(Problem(InMemory(values), columns=columns, schema=Schema(0)))
    encoding = Encoding([Quantity(each, Number()) for each in columns.each])
    assert table.problem(encoding).encoded.is_trusted.tolist() == [expected, False]


def panel_of(*sizes):
    """Each unit has two rows, whose values are its size in each column and minus that."""
    values = np.repeat(np.transpose(sizes), 2, axis=0) * np.resize(
        [[1.0], [-1]], (2 * len(sizes[0]), 1)
    )
    groups = SimpleNamespace(is_panel=True, codes=[np.arange(len(values)) // 2])
    given = SimpleNamespace(schema=SimpleNamespace(is_panel=True, groups=groups))
    return SimpleNamespace(
        given=given, values=values, rows=SimpleNamespace(onto_grid=lambda codes, _: codes)
    )


def test_a_unit_with_no_size_in_one_column_takes_it_from_its_others():
    table = panel_of([1, 10, 100, 1000], [2, 60, 0, 4000], [1, 2, 3, 29])
    number = Quantity(Column("x", 0), Number())
    encoding = unit_sizes.with_unit_sizes(table, Encoding([number] * 3))
    assert [each.size for each in encoding.quantities] == [
        pytest.approx(100),
        pytest.approx(60),
        None,
    ]
    expected = [[1, 2, 1], [10, 60, 1], [100, 60, 1], [1000, 4000, 1]]
    assert_allclose(unit_sizes.scales_of(table, encoding)[::2], expected)
    table.values[:2, 1] = np.nan
    assert unit_sizes.scales_of(table, encoding)[0, 1] == pytest.approx(0.6)
