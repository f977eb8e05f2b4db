import math

import numpy as np
import pytest

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.inputs import CorrelatedGaussian, Gaussian
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import Parameter
from pyhf_pvalues._model.theory import tally

START = {"a": 1.0, "b": 2.0}
SEPARATE = [Gaussian(name, 0, 1) for name in "xyz"]
VECTOR = [Gaussian("v", [0, 0, 0], 1)]
MIXED = [CorrelatedGaussian(["x", "y"], [0, 0], np.eye(2)), Gaussian("z", 0, 1)]


def product(a, b):
    return {"x": a, "y": b, "z": a * b}


def scalar_product(a, b):
    return product(float(a), float(b))


def points(count):
    return np.random.default_rng(count).uniform(0.5, 3, (count, 2))


def derivatives(model, at):
    theory, columns = model._theory, np.arange(at.shape[1])
    return theory.jacobian(at, theory.predict(at), columns, np.full(at.shape, 1e-7))


@pytest.mark.parametrize(
    ("theory", "inputs", "takes_arrays"),
    [
        (product, SEPARATE, True),
        (product, MIXED, True),
        (lambda a, b: {"z": a * b, "unused": None, "y": b, "x": a}, SEPARATE, True),
        (lambda a, b: (a, b, a * b), SEPARATE, True),
        (lambda a, b: [a, b, a * b], MIXED, True),
        (lambda a, b: [np.stack([a, b], axis=-1), a * b], MIXED, True),
        (lambda a, b: np.array([a, b, a * b]), SEPARATE, True),
        (lambda a, b: np.array([a, b, a * b]), VECTOR, True),
        (lambda a, b: np.stack([a, b, a * b], axis=-1), SEPARATE, True),
        (lambda a, b: {"v": np.stack([a, b, a * b], axis=-1)}, VECTOR, True),
        (lambda a, b: np.hstack([a[:, None], b[:, None], (a * b)[:, None]]), VECTOR, True),
        (lambda a, b: {"v": [a, b, a * b]}, VECTOR, False),
        (lambda a, b: [a, b, math.exp(math.log(a * b))], SEPARATE, False),
        (lambda a, b: [a, b, a * b if a > 0 else 0], SEPARATE, False),
        (lambda a, b: [a, b, np.prod([a, b])], SEPARATE, False),  # takes arrays, but wrongly
    ],
)
def test_every_layout_is_read_for_every_number_of_points(theory, inputs, takes_arrays):
    model = Model(theory, START, inputs)
    for count in range(1, 6):
        at, before = points(count), tally.calls
        assert model._theory.predict(at) == pytest.approx(np.column_stack([at, at.prod(axis=1)]))
        assert tally.calls - before == (1 if takes_arrays else count)


@pytest.mark.parametrize("theory", [lambda a: 2 * a, lambda a: [2 * a], lambda a: {"x": 2 * a}])
@pytest.mark.parametrize("value", [0, [0]])
def test_a_single_observable_needs_no_container(theory, value):
    model = Model(theory, {"a": 1}, [Gaussian("x", value, 1)])
    assert model._theory.predict(np.array([[1.0], [4.0]])).tolist() == [[2], [8]]


def test_constant_predictions_are_repeated():
    model = Model(lambda a: [a, 5, [6, 7]], {"a": 1}, [*SEPARATE[:2], Gaussian("v", [0, 0], 1)])
    assert model._theory.predict(np.array([[1.0], [2.0]])).tolist() == [[1, 5, 6, 7], [2, 5, 6, 7]]


def test_vectorized_false_never_passes_arrays():
    seen = set()
    model = Model(lambda a: seen.add(type(a)) or a, {"a": 1}, SEPARATE[:1], vectorized=False)
    model._theory.predict(np.array([[1.0], [2.0]]))
    assert seen == {float}


@pytest.mark.parametrize(
    "theory", [lambda a, b: [a, b, np.prod([a, b])], lambda a, b: [a, b, b if a > 0 else 0]]
)
def test_a_false_claim_to_be_vectorised_is_refused(theory):
    with pytest.raises(InputError, match="vectorized=False"):
        Model(theory, START, SEPARATE, vectorized=True)


def test_a_theory_is_not_taken_as_vectorised_unchecked():
    def theory(a):  # undefined above the start, and wrong for arrays
        return np.sqrt(1 - np.max(a))

    model = Model(theory, {"a": 1}, SEPARATE[:1])
    assert model._theory.predict(np.array([[0.0], [-3.0]])).tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("theory", "message"),
    [
        (lambda a, b: 1 / 0, r"raised ZeroDivisionError.* at a=1, b=2"),
        (lambda a: a, r"unexpected keyword argument 'b'"),
        (lambda a, b: [a, np.log(-b), 0], r"'y' is NaN at a=1, b=2"),
        (lambda a, b: [a, (-b) ** 0.5, 0], r"'y' is NaN at a=1, b=2"),
        (lambda a, b: [a, b, math.inf], r"'z' is infinite at a=1, b=2"),
        (lambda a, b: {"x": a, "y": b}, r"a=1, b=2.*no prediction for 'z'"),
        (lambda a, b: [a, b], r"a=1, b=2.*2 predictions"),
        (lambda a, b: [a, b, [a, b]], r"a=1, b=2.*'z' has the shape \(2,\)"),
        (lambda a, b: [a, b, "many"], r"'z' is not made of numbers"),
        (lambda a, b: None, r"returned None"),
    ],
)
def test_a_faulty_theory_is_shown_with_its_parameters(theory, message):
    with pytest.raises(InputError, match=message):
        Model(theory, START, SEPARATE)


def test_a_faulty_bin_is_named():
    with pytest.raises(InputError, match="'v', bin 2 is NaN"):
        Model(lambda a, b: [a, b, math.nan], START, VECTOR)


@pytest.mark.parametrize("root", [math.sqrt, np.sqrt, lambda a: np.asarray_chkfinite(np.sqrt(a))])
def test_only_the_undefined_points_of_a_batch_are_lost(root):
    model = Model(lambda a: root(a), {"a": 1}, SEPARATE[:1])
    predicted = model._theory.predict(np.array([[4.0], [-1.0], [9.0]]))
    np.testing.assert_array_equal(predicted, [[2], [np.nan], [3]])
    with pytest.raises(InputError, match="a=-1"):
        model.predict(a=-1)


def test_a_theory_may_change_its_arguments():
    def theory(a):
        a *= 2
        return a

    at = np.array([[1.0], [2.0]])
    assert Model(theory, {"a": 1}, SEPARATE[:1])._theory.predict(at).tolist() == [[2], [4]]
    assert at.tolist() == [[1], [2]]


@pytest.mark.parametrize("theory", [product, scalar_product])
@pytest.mark.parametrize(
    "jacobian",
    [
        None,
        lambda a, b: [[1, 0], [0, 1], [b, a]],
        lambda a, b: np.array([[a**0, 0 * a], [0 * a, a**0], [b, a]]),
        lambda a, b: np.array([[a**0, 0 * a, b], [0 * a, a**0, a]]).T,
        lambda a, b: {"x": [1, 0], "y": {"b": 1}, "z": {"a": b, "b": a}},
    ],
)
def test_derivatives_include_rfit_offsets(theory, jacobian):
    model = Model(theory, START, [*SEPARATE[:2], Gaussian("z", 0, 1, syst=1)], jacobian=jacobian)
    for count in range(1, 5):
        at = np.column_stack([points(count), np.full(count, 0.3)])
        expected = [[[1, 0, b], [0, 1, a], [0, 0, 1]] for a, b, _ in at]
        assert derivatives(model, at) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (lambda a, b: [[1, 0], [0, 1], [a, b]], "not the theory's derivative: for 'z' in 'a'"),
        (lambda a, b: [[1, 0, b], [0, 1, a]], "rows are observables"),
        (lambda a, b: [1, 2], "3 observables × 2 parameters"),
        (np.eye(3, 2), "must be a function"),
    ],
)
def test_a_wrong_jacobian_is_refused(jacobian, message):
    with pytest.raises(InputError, match=message):
        Model(product, START, SEPARATE, jacobian=jacobian)


@pytest.mark.parametrize("root", [math.sqrt, np.sqrt])
def test_where_the_jacobian_is_singular_the_slope_is_taken_numerically(root):
    parameters = {"a": Parameter(1, (0, 9))}
    model = Model(lambda a: root(a), parameters, SEPARATE[:1], jacobian=lambda a: 0.5 / root(a))
    assert derivatives(model, np.array([[0.0], [4.0]])).ravel() == pytest.approx([1e-7**-0.5, 0.25])


def test_at_an_edge_the_slope_is_taken_from_the_defined_side():
    model = Model(lambda a: 3 * a if a <= 1 else math.nan, {"a": 0}, SEPARATE[:1])
    assert derivatives(model, np.array([[1.0]])).ravel() == pytest.approx([3])
