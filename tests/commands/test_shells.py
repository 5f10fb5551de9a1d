"""Signals that Python drops, and the ways of Windows."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import SHORT_RUN
from tmac_cli.commands.interrupts import Interrupted, catching_signals
from tmac_cli.core import shell


class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("steps_left", [0, 1000])
def test_a_signal_in_a_finalizer_still_stops_the_run(steps_left):
    with pytest.raises(Interrupted) as caught, catching_signals():
        Finalized()
        for _ in range(steps_left):
            time.sleep(0.01)
    assert caught.value.status == 128 + signal.SIGTERM


def test_the_command_is_quoted_for_cmd(tmac, gappy, monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)
    Path("in.npy").rename("R&D 5%.npy")
    command = tmac("inspect", "R&D 5%.npy").stdout.splitlines()[-1].strip()
    assert command == 'tmac complete "R&D 5"^%".npy" -o "R&D 5"^%"_filled.npy"'
    assert (
        shell.joined(["C:\\a\\b.npy", 'a "b"', "my dir\\"]) == 'C:\\a\\b.npy "a ""b""" "my dir\\\\"'
    )


def test_a_pattern_that_the_shell_left_is_matched_against_the_inputs(tmac, gappy):
    for number in (2, 1):
        np.save(f"day{number}.npy", gappy[number])
    tmac("complete", "day*.npy", "-o", "out.npy", *SHORT_RUN)
    seen = ~np.isnan(gappy[1:3])
    np.testing.assert_array_equal(np.load("out.npy")[seen], gappy[1:3][seen])
