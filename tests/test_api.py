import inspect
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tmac_cli
from tests.helpers import low_rank, noisy, relerr, sample
from tmac_cli import InputError, OptionError, complete
from tmac_cli.core.options import Options


def test_gaps_can_be_given_in_every_way(truth, mask, gappy):
    expected = complete(truth, mask, max_iter=5).tensor
    for array, keywords in (
        (gappy, {}),
        (gappy.tolist(), {}),
        (np.ma.array(truth, mask=~mask), {}),
        (truth, {"mask": ~mask, "invert_mask": True}),
        (np.where(mask, truth, -9999), {"missing_value": -9999}),
    ):
        assert_array_equal(complete(array, max_iter=5, **keywords).tensor, expected)


def test_it_prints_nothing_and_changes_no_argument(gappy, mask, capfd):
    gappy.flags.writeable = mask.flags.writeable = False
    state = np.random.get_state()[1].copy()
    result = complete(gappy, mask, alpha_mode="dynamic")
    assert capfd.readouterr() == ("", "")
    assert result.tensor.flags.writeable
    assert_array_equal(np.random.get_state()[1], state)


def test_the_callback_sees_each_iteration(gappy):
    seen = []
    result = complete(gappy, rank_scheme="increase", delta_r=3, callback=seen.append)
    assert seen == result.history
    assert [row.iteration for row in seen] == list(range(1, result.iterations + 1))


def test_it_gives_what_the_command_gives(gappy, clean):
    assert_array_equal(complete(gappy, rank=2, max_iter=4).tensor, clean)


def test_keywords_are_the_options_names():
    options = {field.name for field in fields(Options)}
    assert options - inspect.signature(complete).parameters.keys() == {"scheduler"}


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (3.0, "scalar"),
        (np.zeros((0, 4, 4)), "empty"),
        ([[1, 2], [3]], "rectangular"),
        ([["a", "b"], ["c", "d"]], "Convert it to numbers"),
        (np.full((3, 3), np.nan), "Nothing is observed"),
        ([[1, np.inf], [np.nan, 2]], "infinite"),
        (np.zeros((2, 2) + (1,) * 31), "limit is 32"),
    ],
)
def test_bad_arrays_raise_the_packages_own_error(array, cause):
    with pytest.raises(InputError, match=cause):
        complete(array)


def test_bad_options_raise_the_packages_own_error(gappy):
    for keywords in ({"rank": [1, 2]}, {"invert_mask": True}, {"missing_value": "none"}):
        with pytest.raises(OptionError):
            complete(gappy, **keywords)


def test_the_public_names_stay():
    assert {
        *("complete", "Result", "Iteration", "StopReason", "TmacError", "InputError"),
        *("OptionError", "OutputError", "ResourceError", "NumericalError", "__version__"),
    } <= {name for name in tmac_cli.__all__ if hasattr(tmac_cli, name)}


def test_every_keyword_is_documented():
    section = inspect.getdoc(complete).split("----------")[1].split("Raises")[0]
    headings = [line for line in section.splitlines() if line and not line.startswith(" ")]
    assert {name for line in headings for name in line.split(", ")} == set(
        inspect.signature(complete).parameters
    )


def test_a_result_prints_as_a_few_lines(gappy):
    shown = repr(complete(gappy))
    assert "ranks: [2, 2, 2]" in shown
    assert len(shown) < 400


@pytest.mark.parametrize("scheme", [{}, {"rank": 2}])
def test_complex_slices_may_have_scales_of_their_own(scheme):
    truth = low_rank((6, 12, 14), 2, is_complex=True) * 10.0 ** np.arange(6)[:, None, None]
    seen = sample(truth.shape, 0.7)
    assert relerr(complete(truth, seen, standardize=0, **scheme).tensor, truth) < 0.1


@pytest.mark.parametrize("shape", [(4, 40, 5), (4, 12, 70)])
def test_draws_of_a_folded_tensor_come_back_in_its_shape(shape):
    values, seen = noisy(low_rank(shape, 2), 0.1), sample(shape, 0.7)
    result = complete(values, seen, fold=(1, 4), draws=2, patches="off")
    for draw in result.draws:
        assert_array_equal(draw[seen], values[seen])
        assert 0.02 < relerr(draw, result.tensor, ~seen) < 1
