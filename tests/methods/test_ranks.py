"""The control methods under the real mpiexec."""

from pathlib import Path

import pytest
from launch import run_ranks, when_thorough


@pytest.mark.parametrize(("ranks", "assignment"), [(2, []), (3, ["2012"]), when_thorough(4, [])])
def test_every_control_method_is_the_same_on_many_ranks(ranks, assignment):
    assert run_ranks(ranks, Path(__file__).with_name("on_ranks.py"), *assignment, timeout=240).stdout == "alike\n"
