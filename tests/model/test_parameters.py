import math

import pytest

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.parameters import Parameter, ParameterSpace


@pytest.fixture
def space():
    vector = {f"gamma[{i}]": Parameter(1, (0, 2)) for i in range(2)}
    return ParameterSpace.of({"mass": Parameter(5, (0, 10)), "shift": Parameter(0)} | vector)


def test_bounds_may_be_open():
    assert Parameter(1).bounds == (-math.inf, math.inf)
    assert Parameter(1, bounds=[0, None]) == Parameter(1.0, (0.0, math.inf))


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        (0, (1, -1), "wrong way round"),
        (3, (0, 1), "outside the bounds"),
        (math.nan, (0, 1), "finite number"),
        (None, (0, 1), "finite number"),
        ((0, 1), (0, 1), "must have 1 number"),
        (0, (math.nan, 1), "must be a pair"),
        (0, (math.inf, math.inf), "must be a pair"),
        (0, 1, "must be a pair"),
        (0, "01", "must be a pair"),
    ],
)
def test_bad_parameters_are_refused(start, bounds, message):
    with pytest.raises(InputError, match=message):
        Parameter(start, bounds)


def test_fixing_closes_the_box_and_bounding_opens_it(space):
    fixed = space.fix({"mass": 7})
    assert [edge[0] for edge in fixed.box] == [7, 7]
    assert [edge[0] for edge in space.box] == [0, 10]
    freed = fixed.bound({"mass": (1, 3)})
    assert [edge[0] for edge in freed.box] == [1, 3]
    assert freed.start[0] == 3


def test_a_vector_is_set_whole_or_by_element(space):
    assert space.point({"gamma": [0.5, 1.5]}).tolist() == [5, 0, 0.5, 1.5]
    assert space.fix({"gamma": 1}).fixed.tolist() == [False, False, True, True]
    assert space.fix({"gamma[1]": 1}).fixed.tolist() == [False, False, False, True]
    with pytest.raises(InputError, match="'gamma' must have 2"):
        space.fix({"gamma": [1, 1, 1]})


def test_a_space_contains_those_made_by_fixing_or_narrowing(space):
    for inner in (space.fix({"shift": 3}), space.bound({"mass": (1, 2)})):
        assert space.contains(inner)
        assert not inner.contains(space)
    assert not space.contains(space.bound({"mass": (1, 11)}))
    assert not space.fix({"shift": 1}).contains(space.fix({"shift": 2}))


def test_mistakes_name_the_parameter(space):
    with pytest.raises(InputError, match="Did you mean 'mass'"):
        space.fix({"mas": 1})
    with pytest.raises(InputError, match=r"'mass' cannot be fixed at 11.*bound"):
        space.fix({"mass": 11})
    with pytest.raises(InputError, match="'mass' are the wrong way round"):
        space.bound({"mass": (2, 1)})
