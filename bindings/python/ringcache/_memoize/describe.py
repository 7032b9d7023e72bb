"""Digests of objects, the same in every process and run.

An object is described by its type and all of its content. One whose content is unknown is refused,
since two calls that shared a key would get each other's results. Files hold these digests, so a
description may change only where it was wrong.
"""

import collections
import contextlib
import contextvars
import dataclasses
import datetime
import decimal
import enum
import functools
import hashlib
import inspect
import logging
import operator
import pathlib
import re
import threading
import typing
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import (
    CellType,
    CodeType,
    FunctionType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
    WrapperDescriptorType,
)
from typing import Any

from .._cache import Cache
from .._shards import Shards
from .._values import objects, standard
from . import classes, frames, names, state

DIGEST_LEN = 32

# The repr of each of these names its type and all of its content.
_LITERALS = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, bytearray, range}
    | {datetime.date, datetime.timedelta, decimal.Decimal, uuid.UUID}
)
# Each of these is pickled as its type and the arguments that make it.
_REDUCED = (slice, operator.itemgetter, operator.attrgetter, operator.methodcaller)
_DICT_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))
# What caches add to a function.
_CACHE_METHODS = {"cache_key", "cache_clear", "cache_info", "cache_parameters"}

Enclosing = tuple[int, ...]
# Describes an object of unknown content, which is otherwise refused.
Fallback = Callable[[object, Enclosing], str] | None


class UnknownContent(TypeError):
    pass


class _Parts(typing.NamedTuple):
    """Parts that have a fallback of their own."""

    parts: list[object]
    fallback: Fallback


class _LeftOut:
    """Stands for a bare object as a default, which only marks an argument as left out."""


_fallback = contextvars.ContextVar[Fallback]("fallback", default=None)
# The classes whose fields have been given since the outermost class began. Each is given once,
# since the paths through models that refer to each other are too many to walk.
_declared = contextvars.ContextVar[list[type] | None]("declared", default=None)
# Likewise for all that is reached from an object of unknown content. Each object is kept beside its
# digest, so that no other gets its id.
_seen = contextvars.ContextVar[dict[int, tuple[object, str]] | None]("seen", default=None)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def digest(value: object) -> str:
    return _hash(_describe(value, ()))


def owner_of_name(function: FunctionType) -> str:
    """The digest that a function has if its name stands for it."""
    return _hash(_join("builtins:function", _named_parts(function), (id(function),)))


def arguments(value: object) -> bytes:
    """What stands in a key for the result of a `key` function."""
    try:
        return digest(value).encode()
    except UnknownContent as error:
        raise TypeError(
            f"cannot make a lasting key from {error}; give memoize a `key` function"
        ) from None


class _Keywords(dict[str, Any]):
    """A dict whose order does not matter."""


def call(args: tuple[Any, ...], kwargs: dict[str, Any], order: list[str] | None) -> bytes:
    """What stands in a key for a call. `order` is that of the keywords, if it matters."""
    return arguments((args, _Keywords(kwargs), *([order] if order else [])))


def _hash(text: str) -> str:
    data = text.encode(errors="surrogatepass")
    return hashlib.blake2b(data, digest_size=DIGEST_LEN // 2).hexdigest()


def _describe(value: Any, enclosing: Enclosing) -> str:
    kind = type(value)
    if kind in _LITERALS:
        # Not repr, whose escapes follow the interpreter's version of Unicode. An int may have more
        # digits than Python will write.
        return hex(value) if kind is int and value.bit_length() > 14_284 else ascii(value)
    if kind is _Parts:
        with _setting(_fallback, value.fallback):
            return ",".join(_describe(part, enclosing) for part in value.parts)
    if isinstance(value, type) and _declared.get() is None:
        with _setting(_declared, []):
            return _describe(value, enclosing)
    if id(value) in enclosing:
        return f"<enclosing {enclosing.index(id(value))}>"
    enclosing = (*enclosing, id(value))
    if (seen := _seen.get()) is None:
        return _describe_content(value, enclosing)
    if id(value) not in seen:
        seen[id(value)] = value, _hash(_describe_content(value, enclosing))
    return seen[id(value)][1]


def _describe_content(value: Any, enclosing: Enclosing) -> str:
    kind = type(value)
    if kind in (tuple, list):
        return _join(f"builtins:{kind.__name__}", value, enclosing)
    if kind in (set, frozenset):
        return _join(f"builtins:{kind.__name__}", value, enclosing, sort=True)
    if _fallback.get() is _by_state and state.is_globals(value):
        return "<globals>"
    if kind in (dict, _Keywords):
        # Release 0.1.0 sorted every dict, so its key for one may have the result for another order.
        is_ordered = kind is dict and len(value) > 1
        name = "ordered builtins:dict" if is_ordered else "builtins:dict"
        return _join(name, value.items(), enclosing, sort=not is_ordered)
    if found := frames.describe(value):
        return _join(*found, enclosing)
    if (inner := names.without_caches(value)) is not value and kind is not FunctionType:
        return _describe(inner, enclosing)
    try:
        parts, name = _parts(value), _class_name(kind)
    except UnknownContent:
        if (fallback := _fallback.get()) is None:
            raise
        return f"<{fallback(value, enclosing)}>"
    return _join(name, parts, enclosing)


def _by_type(value: object, enclosing: Enclosing) -> str:
    """Enough within a definition that has no namesakes."""
    return names.full_name(type(value))


def _by_state(value: object, enclosing: Enclosing) -> str:
    """Tells a definition from earlier ones of its name."""
    seen = _seen.get()
    try:
        with _setting(_seen, {} if seen is None else seen):
            return _join(_class_name(type(value)), state.parts(value), enclosing)
    except RecursionError:
        # The whole walk ends, or it would meet the limit again on each of its paths.
        if seen is not None:
            raise
        # Any of the object's state may have changed since it was last met.
        return state.token(value) + uuid.uuid4().hex
    except Exception:
        # Whatever the object's own code raises, a key must still be made.
        return state.token(value)


def _join(name: str, parts: Iterable[object], enclosing: Enclosing, sort: bool = False) -> str:
    described = [_describe(part, enclosing) for part in parts]
    return f"{name}({','.join(sorted(described) if sort else described)})"


def _parts(value: Any) -> Iterable[object]:
    kind = type(value)
    if isinstance(value, enum.Enum):
        return [value.name or value.value]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return [*value, *_more(objects.attributes(value))]
    if isinstance(value, pathlib.PurePath):
        # A subclass's own state, without what pathlib keeps to spare itself work.
        own = {k: v for k, v in objects.attributes(value).items() if not _is_pathlibs(k)}
        return [str(value), *_more(own)]
    if kind in (datetime.datetime, datetime.time):
        return [value.isoformat(), value.fold, value.tzname(), _zone(value.tzinfo)]
    if (origin := typing.get_origin(value)) is not None and origin is not value:
        return [origin, typing.get_args(value)]
    if kind.__module__ == "typing" and not isinstance(value, type):
        return [repr(value)]
    if isinstance(value, type):
        return [_class_name(value), *_declarations(value)]
    if isinstance(value, Cache):
        return [value.path, *_more(value._own_state())]
    if kind is Shards:
        return [value.path]
    if _is_pydantics(kind) and hasattr(kind, "from_annotation"):
        return [*_field_parts(value), *classes.code_of_field(value)]
    if dataclasses.is_dataclass(kind) or _is_pydantics(kind) or hasattr(kind, "__attrs_attrs__"):
        return _record_parts(value)
    if kind is re.Pattern:
        return [value.pattern, int(value.flags)]
    if isinstance(value, logging.Logger) and _is_shared(value):
        return [value.name]
    if kind is ModuleType:
        return [value.__name__]
    if kind is CodeType:
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if kind is CellType:
        # A cell is empty until its variable is assigned, as a recursive function's own name is.
        return [] if value == CellType() else [value.cell_contents]
    if kind is MethodType:
        return [value.__self__, value.__func__]
    if kind is FunctionType:
        return _function_parts(value)
    if inspect.isbuiltin(value):
        return [value.__self__, value.__qualname__]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind in _REDUCED:
        return list(value.__reduce__())
    if kind in _DICT_VIEWS:
        return list(value)
    if kind is SimpleNamespace or names.full_name(kind) == "argparse:Namespace":
        return [vars(value)]
    if kind is collections.defaultdict:
        return [dict(value), value.default_factory]
    if kind in (MethodDescriptorType, WrapperDescriptorType):
        return [value.__objclass__, value.__name__]
    return _stored_parts(value)


def _stored_parts(value: object) -> list[object]:
    """Any other type that a cache can store is described as it is stored."""
    try:
        parts = standard.take_apart(value)
    except TypeError:
        parts = None
    if parts is None:
        raise UnknownContent(f"an object of type {type(value).__qualname__}")
    return parts


def _more(attributes: dict[str, Any]) -> list[object]:
    """A part for the state that few objects of a kind have."""
    return [sorted(attributes.items(), key=lambda item: item[0])] if attributes else []


def _is_pathlibs(attribute: str) -> bool:
    return any(attribute in vars(cls).get("__slots__", ()) for cls in pathlib.Path.__mro__)


def _is_shared(logger: logging.Logger) -> bool:
    """Whether it is the one that `getLogger` gives for its name."""
    return logger is logging.root.manager.loggerDict.get(logger.name, logging.root)


def _is_pydantics(kind: type) -> bool:
    return any(objects.package(base) == "pydantic" for base in kind.__mro__)


def _zone(zone: Any) -> object:
    """What a time's offset and abbreviation do not tell of its zone."""
    key = getattr(zone, "key", None)
    return key if zone is None or key or zone.utcoffset(None) is not None else zone


def _record_parts(value: Any) -> list[object]:
    kind, attributes = type(value), objects.attributes(value)
    if (core := objects.core(kind)) is None:
        raise UnknownContent(f"an object of type {kind.__qualname__}, whose base hides its state")
    declared = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    fields = {it.name: getattr(value, it.name) for it in declared if hasattr(value, it.name)}
    others = {name: attribute for name, attribute in attributes.items() if name not in fields}
    content = [] if core is object else [(objects.content(value),)]
    return [*fields.items(), *_more(others), *content, *([kind] if _is_pydantics(kind) else [])]


def _function_parts(function: FunctionType) -> list[object]:
    inner = names.without_caches(function)
    if not isinstance(inner, FunctionType):
        return [names.full_name(function), inner]
    if (depth := names.depth_under_name(inner)) is None:
        parts = _content_parts(inner)
        return [_Parts(parts, _by_state)] if names.is_out_of_reach(inner) else parts
    if not names.may_be_redefined(inner):
        return [*_named_parts(inner), *([depth] if depth else [])]
    # A method is described as the rest of its class is.
    fallback = _fallback.get() if "." in inner.__qualname__ else None
    fallback = _by_state if names.is_decorated_in_notebook(inner) else fallback
    return [_Parts(_content_parts(inner, for_attributes=_by_state), fallback)]


def _content_parts(inner: FunctionType, for_attributes: Fallback = None) -> list[object]:
    # Many lambdas, nested functions and wrappers have one name. They differ in code, or in what
    # they capture.
    attributes = {
        name: attribute
        for name, attribute in vars(inner).items()
        if name == "__wrapped__" or not (name.startswith("__") or name in _CACHE_METHODS)
    }
    # What `eval` or `exec` made from a dict has no module that would stand for its globals.
    if "__name__" not in (scope := inner.__globals__):
        attributes |= {f"global {it}": scope[it] for it in inner.__code__.co_names if it in scope}
    if for_attributes:
        attributes = {name: _Parts([it], for_attributes) for name, it in attributes.items()}
    return [names.full_name(inner), *_code_parts(inner), *_more(attributes)]


def _named_parts(function: FunctionType) -> list[object]:
    name, inner = names.full_name(function), inspect.unwrap(function)
    if "<" not in name:
        return [name]
    # Every notebook and prompt has the same name.
    return [name, *(_code_parts(inner) if isinstance(inner, FunctionType) else [inner])]


def _code_parts(function: FunctionType) -> list[object]:
    def known(default: object) -> object:
        is_mark = type(default) is object and "<" not in function.__qualname__
        return _LeftOut if is_mark else default

    defaults = function.__defaults__ and tuple(map(known, function.__defaults__))
    keywords = function.__kwdefaults__ and _Keywords(
        (name, known(default)) for name, default in function.__kwdefaults__.items()
    )
    return [function.__code__, function.__closure__, defaults, keywords]


# What the members of each class add to its name.
_made_classes = weakref.WeakKeyDictionary[type, str]()
# The attributes that a notebook's class had then. They keep it alive, so a name has only one list.
_assigned: dict[str, list[object]] = {}
_being_described = threading.local()


def _class_name(cls: type) -> str:
    """A class that may have namesakes is also known by its members, as first seen. A notebook's
    is looked at again when one is assigned, since that is a way to edit it."""
    name, pending = names.full_name(cls), vars(_being_described).setdefault("classes", set())
    if not objects.is_written_in_python(cls) or names.has_its_name(cls) or cls in pending:
        return name
    assigned = list(classes.assigned(cls, set()))
    is_edited = assigned and list(map(id, assigned)) != list(map(id, _assigned.get(name, ())))
    if is_edited or cls not in _made_classes:
        pending.add(cls)
        try:
            members = list(classes.members(cls))
            members += (_Parts([it], _by_state) for it in classes.over_fields(cls))
            # A method may make a new instance. Bare data keeps the key that release 0.1.0 gave it.
            if members:
                members += filter(_is_literal, classes.defaults(cls))
            with _setting(_declared, None), _setting(_seen, None):
                described = digest(_Parts(members, _fallback_of_made(cls)))
            _made_classes[cls] = f"<{described}>" if members else ""
            if assigned:
                _assigned[name] = assigned
        finally:
            pending.remove(cls)
    return name + _made_classes[cls]


def _is_literal(value: Any) -> bool:
    return all(map(_is_literal, value)) if type(value) is tuple else type(value) in _LITERALS


def _fallback_of_made(cls: type) -> Fallback:
    return _by_state if names.is_at_the_top(cls) else None


def _declarations(cls: Any) -> list[object]:
    """The fields of a class that a function may have made. Those make a schema of it."""
    is_made = objects.is_written_in_python(cls) and not names.has_its_name(cls)
    fields = _is_pydantics(cls) and getattr(cls, "model_fields", None)
    if not (is_made or fields) or (declared := _declared.get()) is None:
        return []
    if cls in declared:
        return [declared.index(cls)]
    declared.append(cls)
    code = classes.field_code(cls) if is_made else []
    fallback = _fallback_of_made(cls) if is_made else _by_type
    if fields:
        schema = [(name, *_field_parts(field)) for name, field in fields.items()]
        # A schema has the reprs of these, which may leave something out.
        held = [_Parts([it.default, it.metadata], _by_state) for it in fields.values() if is_made]
        return [_Parts([cls.__doc__, schema, *code, *held], fallback)]
    defaults = [it.default for it in getattr(cls, "__dataclass_fields__", {}).values()]
    defaults = [[] if classes.is_missing(it) else [it] for it in defaults]
    others = [getattr(cls, name, None) for name in ("__required_keys__", "_field_defaults")]
    parts = [inspect.get_annotations(cls), defaults, *others, *code]
    return [_Parts(parts, fallback)]


def _field_parts(field: Any) -> list[object]:
    """What a pydantic field declares, but for its code."""
    settings = [it for it in field.__repr_args__() if it[0] not in ("annotation", "default")]
    try:
        # The repr of a set has another order in each process.
        default = digest(_Parts([field.default], None))
    except UnknownContent:
        default = classes.shown(field.default)
    return [field.annotation, default, classes.shown(settings)]
