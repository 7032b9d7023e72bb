"""JSON that refuses whatever would not come back as it went in."""

import json
from typing import Any

_SCALARS = frozenset({type(None), bool, int, float, str})
# With ASCII escapes, two lone surrogates would come back as one character.
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))


def dumps(value: object) -> str:
    _check(value)
    return _ENCODER.encode(value)


def loads(data: bytes) -> Any:
    return json.loads(data.decode())


def _check(value: object) -> None:
    # A container that holds itself passes here, and the encoder then refuses it.
    pending, seen = [value], set()
    while pending:
        value = pending.pop()
        if type(value) in _SCALARS or id(value) in seen:
            continue
        seen.add(id(value))
        if type(value) is list:
            pending += value
        elif type(value) is dict:
            for key in value:
                if type(key) is not str:
                    raise _refusal(f"a dict key of type {type(key).__name__}")
            pending += value.values()
        elif type(value) is bytes:
            raise _refusal("bytes inside a container")
        else:
            raise _refusal(f"a value of type {type(value).__name__}")


def _refusal(what: str) -> TypeError:
    return TypeError(
        f"{what} would not come back as it went in; "
        "convert it, or open the cache with a codec, such as codec=pickle"
    )
