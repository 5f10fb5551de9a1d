import pytest
from hypothesis import given
from hypothesis import strategies as st

from tmac_cli import OptionError
from tmac_cli.core.options import Options
from tmac_cli.core.sizes import format_size, parse_size
from tmac_cli.solver.fitting.settings import resolve_modes


@pytest.mark.parametrize(
    ("given_options", "schemes"),
    [
        ({}, ("auto",)),
        ({"r_max": 9}, ("auto",)),
        ({"rank": 3}, ("fixed",)),
        ({"rank": 3, "delta_r": 2}, ("increase",)),
        ({"rank_scheme": "increase,decrease"}, ("increase", "decrease")),
        ({"method": "matcomp"}, ("increase",)),
    ],
)
def test_rank_options_imply_a_scheme(given_options, schemes):
    assert Options.parse(**given_options).schemes == schemes


@pytest.mark.parametrize(
    ("given_options", "cause"),
    [
        ({"rank_scheme": "auto", "rank": 3}, "cannot use --rank"),
        ({"noise_norm": 1}, "cannot use --noise-norm"),
        ({"r_min": 2}, "cannot use --r-min"),
        ({"rank": 3, "smooth": "auto"}, "cannot use --smooth"),
        ({"rank": 3, "r_max": 5}, "cannot use --r-max"),
        ({"rank_scheme": "decrease", "delta_r": 1}, "cannot use --delta-r"),
        ({"method": "falrtc", "rank": 3}, "cannot use --rank"),
        ({"method": "matcomp", "alpha": 1}, "cannot use --alpha"),
        ({"method": "squaredeal", "factors": True}, "cannot use --factors"),
        ({"method": "falrtc", "scheduler": "local"}, "in memory only"),
        ({"rank_scheme": "auto,fixed"}, "Give it alone"),
        ({"rank_scheme": "fixed"}, "needs the ranks"),
        ({"rank": "0"}, "whole numbers from 1"),
        ({"rank": "2.5"}, "whole numbers"),
        ({"rank": "2,,3"}, "whole numbers"),
        ({"alpha": "0,0"}, "0 for every mode"),
        ({"alpha": "1,-1"}, "from 0 up"),
        ({"tol": float("nan")}, "finite"),
        ({"holdout": 1}, "share"),
        ({"clip": (2, 1)}, "MIN ≤ MAX"),
        ({"dtype": "object"}, "takes one of"),
        ({"denoise": 2}, "True or False"),
        ({"denoize": True}, "no option denoize"),
        ({"memory_limit": "lots"}, "500M or 4G"),
    ],
)
def test_an_option_that_cannot_be_used_is_an_error(given_options, cause):
    with pytest.raises(OptionError, match=cause):
        Options.parse(**given_options)


def test_ranks_never_pass_the_size_of_their_mode():
    modes = resolve_modes(Options.parse(rank=5, delta_r=1, r_max=50), (100, 3, 4))
    assert [(mode.rank, mode.r_max) for mode in modes] == [(5, 12), (3, 3), (4, 4)]


def test_bounds_out_of_order_are_refused():
    with pytest.raises(OptionError, match="--r-min ≤ --rank ≤ --r-max"):
        resolve_modes(Options.parse(rank=5, delta_r=1, r_max=4), (9, 9))


@pytest.mark.parametrize(("text", "size"), [("500M", 500 << 20), ("4g", 4 << 30), ("1.5KiB", 1536)])
def test_sizes_are_powers_of_1024(text, size):
    assert parse_size(text) == size


@given(st.integers(1024, 2**52))
def test_a_printed_size_is_enough_as_a_limit(size):
    assert size - 1 <= parse_size(format_size(size)) <= 1.11 * size
