"""Named tuples passed by reference between compiled functions.

numba passes a tuple as all its members, and each array as seven numbers. For the state of a fit
that makes hundreds of arguments a call, which are slow to pass and far slower to compile.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from pyhf_pvalues._compiling.lanes import with_lanes

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


def by_reference(members: _Tuple) -> _Tuple:
    """The same named tuple behind one pointer, which is valid until the caller returns."""
    return members


class _Reference(types.Type):  # type: ignore[misc]
    """numba's type for a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, list[int]]:
        return self.target.instance_class.__name__, [self._code]

    def member(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class _Pointer(extending.models.PrimitiveModel):  # type: ignore[misc]
    """How LLVM holds a reference."""

    def __init__(self, models: Any, reference: _Reference) -> None:
        pointer = models.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(models, reference, pointer)


class _Members(AttributeTemplate):  # type: ignore[misc]
    """Types the attributes of a reference as those of its target."""

    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.member(name) if name in reference.target.fields else None


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = cgutils.alloca_once(builder, arguments[0].type)
    builder.store(arguments[0], pointer)
    # An empty instruction hides where the pointer comes from, so no load can overtake the store.
    identity = ir.FunctionType(pointer.type, [pointer.type])
    hidden = builder.asm(identity, "", "=r,0,~{memory}", [pointer], side_effect=True)
    return builder.bitcast(hidden, context.get_value_type(signature.return_type))


def _get_member(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    kind = reference.member(name)
    if isinstance(kind, _Reference):
        return place
    return _load(builder, place, context.get_value_type(kind))


def _load(builder: Any, place: Any, layout: Any) -> Any:
    """Mark each number as unchanging, or loops would load it anew after every store."""
    if not isinstance(layout, ir.Aggregate):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = ir.Constant(layout, ir.Undefined)
    for index, part in enumerate(layout.elements):
        loaded = _load(builder, cgutils.gep_inbounds(builder, place, 0, index), part)
        value = builder.insert_value(value, loaded, index)
    return value


extending.register_model(_Reference)(_Pointer)
infer_getattr(_Members)
extending.type_callable(by_reference)(
    lambda context: lambda members: _Reference(with_lanes(members))
)
extending.lower_builtin(by_reference, types.BaseNamedTuple)(_store)
extending.lower_getattr_generic(_Reference)(_get_member)
