"""Chunks shared among threads."""

import threading
import time

import numpy as np
import pytest

from qmix.runtime import threads


def test_results_keep_their_order_and_helpers_the_callers_handling_of_errors():
    def task(number):
        time.sleep(0.002)
        return number, np.geterr()["divide"], threading.get_ident()

    with np.errstate(divide="ignore"):
        numbers, handling, names = zip(*threads._shared(task, range(20), 3), strict=True)
    assert list(numbers) == list(range(20))
    assert set(handling) == {"ignore"}
    assert len(set(names)) > 1


def test_a_failure_stops_the_rest_and_is_raised():
    begun = []

    def task(number):
        begun.append(number)
        time.sleep(0.002)
        return 1 / (number - 2)

    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        threads._shared(task, range(500), 3)
    assert len(begun) < 500
    assert threading.active_count() <= before
