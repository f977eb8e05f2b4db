"""Small operations on `Lanes`, and on arrays of them."""

import math

from pyhf_pvalues._compiling.decorators import inner
from pyhf_pvalues._compiling.lanes import (
    LaneArray,
    Lanes,
    maximum,
    minimum,
    power_of_two,
    rint,
)

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@inner
def clip(value: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    return minimum(maximum(value, lower), upper)


@inner
def exp(exponent: Lanes) -> Lanes:
    """The C library would take the lanes one by one."""
    exponent = clip(exponent, -708.0, 709.0)
    doublings = rint(exponent * (1 / _LOG_2))
    rest, series = exponent - doublings * _LOG_2, 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return series * power_of_two(doublings)


@inner
def dot(first: LaneArray, second: LaneArray) -> Lanes:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def add_multiple(target: LaneArray, factor: Lanes, source: LaneArray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def assign(target: LaneArray, source: LaneArray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def clear(target: LaneArray) -> None:
    for i in range(len(target)):
        target[i] = 0.0
