"""pyhf's workspace schema, applied quickly and with errors in the workspace's own names."""

import math
import reprlib
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import jsonschema
import pyhf

from pyhf_pvalues._errors import InputError, unknown_name

VERSION = "1.0.0"

_TYPE_NAMES = {
    "array": "a list",
    "boolean": "true or false",
    "null": "null",
    "number": "a finite number",
    "object": "an object",
    "string": "a string",
}
_CONTAINER_NAMES: dict[type, str] = {list: "a list", dict: "an object"}
_NAMED_LISTS = {"channels", "samples", "modifiers", "measurements", "observations", "parameters"}
_BINNED_LISTS = {"data", "hi_data", "lo_data"}


def check_schema(workspace: Any) -> None:
    """Refuse what pyhf's schema refuses, and NaN and infinities. Observations are optional."""
    for error in _validator().iter_errors(workspace):
        raise InputError(f"In {_place(workspace, error.absolute_path)}: {_fault(error)}")


@cache
def _definitions() -> Any:
    return pyhf.schema.load_schema(f"{VERSION}/defs.json")["definitions"]


@cache
def _validator() -> Any:
    draft = jsonschema.Draft6Validator
    validator = jsonschema.validators.extend(
        draft,
        validators={"anyOf": _modifier_errors, "items": _item_errors},
        type_checker=draft.TYPE_CHECKER.redefine("number", lambda _, value: _is_finite(value)),
    )
    required = ["channels", "measurements", "version"]
    definitions = _definitions()
    return validator({**definitions["workspace"], "required": required, "definitions": definitions})


def _is_finite(value: Any) -> bool:
    return type(value) in (float, int) and math.isfinite(value)


def _are_finite(values: Any) -> bool:
    return type(values) is list and len(values) > 0 and all(map(_is_finite, values))


def _is_plain_systematic(modifier: Any) -> bool:
    """A sound histosys or normsys. Nearly all of a published workspace consists of these."""
    if type(modifier) is not dict or len(modifier) != 3 or type(modifier.get("name")) is not str:
        return False
    kind, data = modifier.get("type"), modifier.get("data")
    if type(data) is not dict or len(data) != 2:
        return False
    if kind == "histosys":
        return _are_finite(data.get("lo_data")) and _are_finite(data.get("hi_data"))
    return kind == "normsys" and _is_finite(data.get("lo")) and _is_finite(data.get("hi"))


def _item_errors(validator: Any, item: Any, values: Any, schema: Any) -> Iterator[Any]:
    """The `items` keyword, with short cuts for the numbers and modifiers that fill a workspace."""
    if "anyOf" in item and type(values) is list:
        for index, modifier in enumerate(values):
            if not _is_plain_systematic(modifier):
                yield from validator.descend(modifier, item, path=index)
    elif not (item.get("type") == "number" and _are_finite(values)):
        yield from jsonschema.Draft6Validator.VALIDATORS["items"](validator, item, values, schema)


def _modifier_errors(validator: Any, _options: Any, modifier: Any, _schema: Any) -> Iterator[Any]:
    """The `anyOf` keyword, which only modifiers use: compare with the stated type alone."""
    schemas = _definitions()["modifier"]
    kind = str(modifier.get("type")) if type(modifier) is dict else ""
    known_type = {"type": "string", "enum": list(schemas)}
    untyped = {"type": "object", "required": ["type"], "properties": {"type": known_type}}
    yield from validator.descend(modifier, schemas.get(kind, untyped))


def _place(node: Any, path: Iterable[str | int]) -> str:
    """A JSON path in words: "channel 'SR', sample 'top', data, bin 2"."""
    words: list[str] = []
    for step in path:
        node = node[step]
        if isinstance(step, str):
            words.append(step)
        elif words[-1] in _NAMED_LISTS:
            name = node.get("name") if type(node) is dict else None
            words[-1] = f"{words[-1].removesuffix('s')} {name if type(name) is str else step!r}"
        else:
            words.append(f"{'bin' if words[-1] in _BINNED_LISTS else 'entry'} {step}")
    return ", ".join(word for word in words if word != "config") or "the top level"


def _fault(error: Any) -> str:
    """What is wrong and what to do, without jsonschema's dump of the offending object."""
    found, wanted = error.instance, error.validator_value
    shown = _CONTAINER_NAMES.get(type(found)) or reprlib.repr(found)
    match error.validator:
        case "type":
            return f"found {shown}. Replace it with {_TYPE_NAMES[wanted]}."
        case "const":
            return f"found {shown}. Replace it with {wanted!r}."
        case "enum":
            return str(unknown_name("modifier type", found, wanted))
        case "required":
            return f"{next(key for key in wanted if key not in found)!r} is missing. Add it."
        case "additionalProperties":
            known = error.schema["properties"]
            return str(unknown_name("key", next(key for key in found if key not in known), known))
        case "minItems":
            return "the list is empty. Give at least one entry."
    return f"{shown} breaks the rule {error.validator!r} of pyhf's schema."
