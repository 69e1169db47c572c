"""A kernel that is called by fingerprint gets the machine code that Numba would choose."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from komo_ros.common.dispatch import quickly


class Pair(NamedTuple):
    first: object
    second: object


class Swapped(NamedTuple):
    second: object
    first: object


class Recording:
    """Numba's dispatcher, with a count of the calls that reach it."""

    def __init__(self, function):
        self.dispatcher, self.calls, self.py_func = numba.njit(function), 0, function
        self.overloads = self.dispatcher.overloads

    def __call__(self, *arguments, **named):
        self.calls += 1
        return self.dispatcher(*arguments, **named)


def weighed(pair, factor):
    total = 0.0
    for value in pair.first.flat:
        total = 2 * total + value
    return factor * total + pair.second


def test_each_kind_of_argument_gets_its_own_code_and_asks_numba_once():
    table, fixed = np.arange(12.0).reshape(3, 4), np.arange(12.0)
    fixed.flags.writeable = False
    arrays = table, table.T, table[:, ::2], table.ravel(), fixed, table.astype(np.float32), table.astype(np.int64)
    cases = [(Pair(array, 1), 0.5) for array in arrays]
    cases += [(Pair(table, 0.25), 0.5), (Pair(table, 1), 3), (Swapped(1, table), 0.5), (Pair(table, 1), True)]
    call = quickly(recording := Recording(weighed))
    for arguments in 3 * cases:
        assert call(*arguments) == weighed(*arguments)
    assert recording.calls == len(cases)


def test_tuples_of_the_same_parts_in_another_order_or_nesting_are_told_apart():
    call = quickly(Recording(lambda parts: parts))
    for parts in 2 * [((1, 2.5), 3), ((1,), 2.5, 3), (1, (2.5, 3)), (1, 2.5), (2.5, 1), (1, 1), ((), 1, 1)]:
        assert repr(call(parts)) == repr(parts)


def test_a_record_whose_class_does_not_give_its_type_always_asks_numba():
    call = quickly(recording := Recording(lambda record: record.x))
    records = [np.array([(2.5,)], [("x", "f8")])[0], np.array([(7, 3)], [("y", "i4"), ("x", "i4")])[0]]
    assert [call(record) for record in 2 * records] == [2.5, 3, 2.5, 3] and recording.calls == 4


def test_keywords_and_errors_pass_through():
    call = quickly(Recording(lambda a, b: a // b))
    assert call(7, 2) == call(7, b=2) == call(b=2, a=7) == 3
    with pytest.raises(ZeroDivisionError):
        call(7, 0)
