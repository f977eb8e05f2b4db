"""A number type for compiled code that holds one value for each of eight fits.

A fit is made of short, scattered loops, which no compiler can turn into vector instructions. But
all toys take the same path through them, so they go side by side, one in each lane of a vector.
`Lanes` has the arithmetic of a float. Comparisons give `Flags`, and `where` stands in for `if`.
No operation mixes lanes, so a toy's result does not depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

LANES = 8

Lanes: TypeAlias = Any
Flags: TypeAlias = Any
LaneArray: TypeAlias = NDArray[Any]
"""Behind a reference, an array of `Lanes`. For Python, `array["lane"]` has the lanes last."""

_DTYPE = np.dtype([("lane", float, LANES)])
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


def allocate(*shapes: int | tuple[int, ...]) -> list[LaneArray]:
    """Arrays of zeros, in which no element straddles two cache lines."""
    sizes = [math.prod(shape) if isinstance(shape, tuple) else shape for shape in shapes]
    memory = np.zeros((sum(sizes) + 1) * _DTYPE.itemsize, np.uint8)
    offset, arrays = -memory.ctypes.data % _DTYPE.itemsize, []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(np.ndarray(shape, _DTYPE, memory, offset))
        offset += size * _DTYPE.itemsize
    return arrays


def with_lanes(kind: Any) -> Any:
    """The numba type `kind`, with `Lanes` for the elements of the arrays from `allocate`."""
    if isinstance(kind, types.BaseNamedTuple):
        return types.NamedTuple([with_lanes(member) for member in kind], kind.instance_class)
    if isinstance(kind, types.Array) and kind.dtype == numba.from_dtype(_DTYPE):
        return types.Array(_LANES, kind.ndim, kind.layout, aligned=False)
    return kind


class _LanesType(types.Type):  # type: ignore[misc]
    """A plain number becomes `Lanes` wherever the two meet."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if _is_number(other) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if _is_number(other) else None


class _FlagsType(types.Type):  # type: ignore[misc]
    """numba's type for one boolean in each lane."""


_LANES, _FLAGS = _LanesType("Lanes"), _FlagsType("Flags")


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Float | types.Integer)


def _represent(kind: type, vector: Any) -> None:
    extending.register_model(kind)(
        lambda models, instance: extending.models.PrimitiveModel(models, instance, vector)
    )


def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    number = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Any, emit: Callable[..., Any], *signatures: Any) -> None:
    """Compile `function` by `emit(builder, *arguments)`, with the first signature that fits."""

    def fits(given: Any, wanted: Any) -> bool:
        return bool(given == wanted) or (_is_number(given) and wanted in (_LANES, types.float64))

    def resolve(template: Any, arguments: Any, keywords: Any) -> Any:
        is_builtin = function.__module__ != __name__
        if is_builtin and _LANES not in arguments and _FLAGS not in arguments:
            return None
        fitting = (each for each in signatures if all(map(fits, arguments, each.args)))
        return next(fitting, None)

    template = type("Template", (AbstractTemplate,), {"key": function, "generic": resolve})
    infer_global(function, types.Function(template))
    for signature in signatures:
        extending.lower_builtin(function, *signature.args)(
            lambda context, builder, signature, arguments: emit(builder, *arguments)
        )


def _function(emit: Callable[..., Any], *signatures: Any) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        raise NotImplementedError("This function exists in compiled code only.")

    _define(function, emit, *signatures)
    return function


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        suffix = f"v{LANES}f64" if value.type == _DOUBLES else "f64"
        kind = ir.FunctionType(value.type, [value.type])
        callee = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
        return builder.call(callee, [value])

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, first, second: compare(builder, sign, first, second)


def _extreme(sign: str) -> Callable[..., Any]:
    """As Python's `min` and `max`: a NaN in the first argument is passed on."""
    return lambda builder, first, second: builder.select(
        builder.fcmp_ordered(sign, second, first), second, first
    )


def _any_lane(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(flags, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _power_of_two(builder: Any, whole: Any) -> Any:
    """Adding 2⁵² puts a whole number in the lowest bits. From there it moves into the exponent."""
    biased = builder.fadd(whole, _DOUBLES([2.0**52 + 1023] * LANES))
    shifted = builder.shl(builder.bitcast(biased, _WORDS), _WORDS([52] * LANES))
    return builder.bitcast(shifted, _DOUBLES)


def _lane_of(context: Any, array: Any, lane: Any) -> Any:
    """One lane of an array of `Lanes`, as an array of floats that shares its memory."""
    result = types.Array(types.float64, array.ndim, "A")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        data = builder.gep(builder.bitcast(whole.data, view.data.type), [arguments[1]])
        populate_array(view, data, whole.shape, whole.strides, itemsize=8, meminfo=None)
        return view._getvalue()

    return result(array, types.intp), emit


_represent(_LanesType, _DOUBLES)
_represent(_FlagsType, ir.VectorType(ir.IntType(1), LANES))
extending.lower_cast(types.Number, _LanesType)(_broadcast)

_UNARY, _BINARY, _FLOAT = _LANES(_LANES), _LANES(_LANES, _LANES), types.float64
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, getattr(ir.IRBuilder, _instruction), _BINARY)
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), _comparison(_sign), _FLAGS(_LANES, _LANES))
for _operator in (operator.and_, operator.iand):
    _define(_operator, ir.IRBuilder.and_, _FLAGS(_FLAGS, _FLAGS))
_define(operator.or_, ir.IRBuilder.or_, _FLAGS(_FLAGS, _FLAGS))
_define(operator.invert, ir.IRBuilder.not_, _FLAGS(_FLAGS))
_define(operator.neg, ir.IRBuilder.fneg, _UNARY)
_define(abs, _llvm("fabs"), _UNARY)

where = _function(
    ir.IRBuilder.select, _FLOAT(types.boolean, _FLOAT, _FLOAT), _LANES(_FLAGS, _LANES, _LANES)
)
spread = _function(lambda builder, value: value, _UNARY)
"""A number in every lane, for a variable that is compared before it has met other lanes."""
minimum = _function(_extreme("<"), _FLOAT(_FLOAT, _FLOAT), _BINARY)
maximum = _function(_extreme(">"), _FLOAT(_FLOAT, _FLOAT), _BINARY)
log = _function(_llvm("log"), _FLOAT(_FLOAT), _UNARY)
sqrt = _function(_llvm("sqrt"), _UNARY)
rint = _function(_llvm("rint"), _UNARY)
power_of_two = _function(_power_of_two, _UNARY)
any_lane = _function(_any_lane, types.boolean(_FLAGS))
lane_of: Callable[[LaneArray, int], NDArray[np.float64]] = extending.intrinsic(_lane_of)
