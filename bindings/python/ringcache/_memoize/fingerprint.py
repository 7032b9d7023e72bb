"""The fingerprint of a function or a class: its code, and all that the code names.

A walk reads each definition that it meets once, and notes a row for each thing that counts. A row
refers to other definitions by their labels, so recursion needs no care, and the fingerprint is the
digest of all rows. The walk also notes a watch on every place that it reads. While those hold, the
fingerprint is still right, and a call need not walk again.
"""

import heapq
import sys
from collections.abc import Iterator, Mapping
from types import CellType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from .._native import Watches, digest
from .._values import objects
from . import bytecode, content, naming
from .content import Depth
from .naming import Home

# A definition's name, and how many others of that name were met before it.
Label = tuple[str, int]

_ABSENT = object()
# Where dataclasses, attrs, pydantic, named tuples, typed dicts and enums keep their fields.
_FIELDS = {
    *("__dataclass_fields__", "__attrs_attrs__", "__pydantic_fields__", "__private_attributes__"),
    *("_fields", "_field_defaults", "__required_keys__", "_member_map_"),
}
# These say where a class stands or differ in each run, or are another form of its annotations.
_UNCOUNTED = {
    *("__doc__", "__module__", "__qualname__", "__firstlineno__", "__hash__", "_abc_impl"),
    *("__annotate__", "__annotate_func__"),
}
# Under a name such as `__this__`, anything else is the bookkeeping of Python or a library.
_SPECIAL_MEMBERS = (FunctionType, staticmethod, classmethod, property, str, int, float)


class Root(NamedTuple):
    """Where a walk starts."""

    name: str
    value: object
    depth: Depth


class Reading(NamedTuple):
    """A value's content at one time. It holds the value, so that no other gets its id."""

    value: object
    digest: bytes
    # The functions and classes in it, of which the digest has only the names.
    definitions: list[Any]


class Place(NamedTuple):
    """A variable or an attribute."""

    # The id of the globals or the cell that has it, or 0 for an attribute.
    holder: int
    name: str


class Labels:
    def __init__(self) -> None:
        self._by_name: dict[str, list[Any]] = {}

    def of(self, definition: Any) -> Label:
        namesakes = self._by_name.setdefault(name := naming.full_name(definition), [])
        if not any(it is definition for it in namesakes):
            namesakes.append(definition)
        return name, next(n for n, it in enumerate(namesakes) if it is definition)

    def definitions(self) -> list[Any]:
        return [it for name in sorted(self._by_name) for it in self._by_name[name]]


def is_definition(value: object) -> bool:
    return type(value) is FunctionType or issubclass(type(value), type)


class Fingerprint:
    """Reads what the roots lead to.

    earlier: the fingerprint that this one replaces. What that has read is not read again.
    without_defaults: a function whose defaults are part of each call instead.
    without_methods: leave out the methods that have a name of their own in the home's modules.
    """

    def __init__(
        self,
        roots: list[Root],
        home: Home,
        earlier: "Fingerprint | None" = None,
        without_defaults: object = None,
        without_methods: bool = False,
    ) -> None:
        walk = _Walk(home, earlier, without_defaults, without_methods)
        walk.run(roots)
        self.readings, self.assigned = walk.readings, walk.assigned
        # Whether it depends on captured objects that can change with no watch to see it.
        self.has_mutable_content = walk.has_mutable_content
        rows = sorted(row for place, row in walk.rows if place not in walk.assigned_globals)
        self.digest = digest(rows, list)
        watches = [(place, it) for place, it in walk.watches if place not in walk.assigned]
        self.watches = Watches([it for _, it in watches], _ABSENT)
        self.variables = Watches([it for place, it in watches if place and place.holder], _ABSENT)


class _Walk:
    def __init__(
        self,
        home: Home,
        earlier: Fingerprint | None,
        without_defaults: object,
        without_methods: bool,
    ) -> None:
        self.home, self.earlier = home, earlier
        self.without_defaults, self.without_methods = without_defaults, without_methods
        self.rows: list[tuple[Place | None, tuple[Any, ...]]] = []
        self.watches: list[tuple[Place | None, tuple[str, object, str, object]]] = []
        self.readings: dict[tuple[int, str], Reading] = {}
        self.assigned: set[Place] = set()
        self.assigned_globals: set[Place] = set()
        self.has_mutable_content = False
        self.labels = Labels()
        # A heap, so that a definition is read at the greatest depth that it is met at.
        self.pending: list[tuple[Depth, Label, int]] = []
        self.definitions: dict[int, Any] = {}
        # The definition that is being read.
        self.owner: Label = ("", 0)
        self.owner_id = 0

    def run(self, roots: list[Root]) -> None:
        if type(self.without_defaults) is FunctionType:
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                self.watched(self.without_defaults, name)
        for root in roots:
            self.count(root.name, root.value, root.depth)
        done = set()
        while self.pending:
            depth, self.owner, self.owner_id = heapq.heappop(self.pending)
            if self.owner_id not in done:
                done.add(self.owner_id)
                definition = self.definitions[self.owner_id]
                read = self.function if type(definition) is FunctionType else self.cls
                read(definition, depth)

    def function(self, function: FunctionType, depth: Depth) -> None:
        if not self.home.has(function) and naming.has_its_name(function):
            return
        inner, attributes = naming.wrapped(function), vars(function)
        self.watch("len", attributes, "", len(attributes))
        for name, value in sorted(attributes.items()):
            if not name.startswith("__") and (inner is None or content.is_constant(value)):
                self.attribute(attributes, name, depth)
        if (keys := naming.keys_of(function)) is not None:
            return self.count("memoized", inner if keys.name is None else keys.name, depth)
        if inner is not None:
            self.count("wrapped", inner, depth)
        elif depth < Depth.DATA and objects.package(function) not in sys.stdlib_module_names:
            # A decorator may have hidden the function's module by not using `functools.wraps`.
            self.home.modules.add(naming.module_of(function))
        code = bytecode.read(self.watched(function, "__code__"))
        self.count("code", code.digest, depth)
        self.assigned.update(Place(0, name) for name in code.counters)
        self.defaults(function, max(depth, Depth.BUT_WORKINGS))
        if inner is not None:
            depth = max(depth, Depth.BUT_WORKINGS)
        for name, cell in objects.cells(function):
            self.captured(name, cell, code, depth)
        if naming.module_name(function.__globals__.get("__name__")) in self.home.modules:
            self.globals(function.__globals__, code)

    def defaults(self, function: FunctionType, depth: Depth) -> None:
        if function is not self.without_defaults:
            self.count("defaults", self.watched(function, "__defaults__"), depth)
            of_keywords = self.watched(function, "__kwdefaults__") or {}
            self.count("defaults of keywords", tuple(of_keywords.items()), depth)

    def captured(self, name: str, cell: CellType, code: bytecode.Code, depth: Depth) -> None:
        value, place = objects.held(cell, _ABSENT), Place(id(cell), "")
        self.watch("attribute", cell, "cell_contents", value, place)
        if name in code.assigned_variables:
            self.assigned.add(place)
        if value is not _ABSENT:
            self.count(f"variable `{name}`", value, depth, place)
            self.named_attributes(name, value, code)

    def globals(self, scope: dict[str, Any], code: bytecode.Code) -> None:
        assigned = {Place(id(scope), name) for name in code.assigned_globals}
        self.assigned |= assigned
        self.assigned_globals |= assigned
        for name in code.globals:
            value, place = scope.get(name, _ABSENT), Place(id(scope), name)
            if value is _ABSENT:
                self.watch("item", scope, name, value, place)
            elif name.isupper() or _is_setting_or_code(value):
                self.watch("item", scope, name, value, place)
                self.count(f"global `{name}`", value, Depth.DATA, place)
                self.named_attributes(name, value, code)
            else:
                self.watch("item type", scope, name, type(value), place)
                self.count(f"type of `{name}`", type(value), Depth.DATA, place)

    def named_attributes(self, name: str, value: object, code: bytecode.Code) -> None:
        """Counts constants such as `config.RATE`, which belong to a module, a class or a record."""
        if is_definition(value) and "__doc__" in code.attributes:
            self.count(f"docstring of `{name}`", self.watched(value, "__doc__"), Depth.DATA)
        for path, attributes in _namespaces(name, value, code.attributes):
            for attribute in code.attributes:
                if content.is_constant(attributes.get(attribute, _ABSENT)):
                    self.attribute(attributes, attribute, Depth.DATA, path)

    def cls(self, cls: type, depth: Depth) -> None:
        is_named = naming.has_its_name(cls)
        if not objects.is_written_in_python(cls) and (is_named or cls.__module__ == "builtins"):
            return
        objects.complete(cls)
        members, is_whole = vars(cls), self.home.has(cls) or not is_named
        # What a class at the top of a module holds is as global as the class.
        depth = Depth.DATA if is_named else max(depth, Depth.BUT_WORKINGS)
        self.count("bases", (type(cls), *cls.__bases__), depth)
        if is_whole:
            self.watch("len", members, "", len(members))
        if is_whole or "__required_keys__" in members:
            self.count("annotations", objects.annotations(cls), Depth.DATA)
        if "__pydantic_fields__" in members:
            self.count("schema", _schema_notes(cls), Depth.DATA)
        for name, member in sorted(members.items(), key=lambda item: str(item[0])):
            if name in _FIELDS or (is_whole and self.is_counted(str(name), member)):
                self.attribute(members, name, depth)

    def is_counted(self, name: str, member: object) -> bool:
        if name in _UNCOUNTED or type(member) is MemberDescriptorType:
            return False
        if name.startswith("_") and name.endswith("_") and type(member) not in _SPECIAL_MEMBERS:
            return False
        return not (self.without_methods and _is_named_method(member))

    def attribute(self, holder: Mapping[str, Any], name: str, depth: Depth, path: str = "") -> None:
        value, place = holder[name], Place(0, name)
        self.watch("item", holder, name, value, place)
        self.count(f"attribute `{path}{name}`", value, depth, place)

    def watched(self, holder: object, name: str) -> Any:
        value = getattr(holder, name)
        # Giving defaults to a function that has none changes no call that works.
        if value is not None:
            self.watch("attribute", holder, name, value)
        return value

    def watch(
        self, probe: str, holder: object, name: str, found: object, place: Place | None = None
    ) -> None:
        self.watches.append((place, (probe, holder, name, found)))

    def count(self, what: str, value: object, depth: Depth, place: Place | None = None) -> None:
        """Notes a row for the present definition, and goes on to those that the value holds."""
        reading = self.earlier.readings.get((self.owner_id, what)) if self.earlier else None
        was_assigned = self.earlier is not None and place in self.earlier.assigned
        if reading is None or not (reading.value is value or was_assigned):
            reading = self.read(what, value, depth)
        self.readings[self.owner_id, what] = reading
        if depth < Depth.DATA and not _is_immutable(value):
            self.has_mutable_content = True
        labels = list(map(self.labels.of, reading.definitions))
        self.rows.append((place, (self.owner, what, reading.digest, labels)))
        for label, definition in zip(labels, reading.definitions, strict=True):
            self.definitions[id(definition)] = definition
            heapq.heappush(self.pending, (depth, label, id(definition)))

    def read(self, what: str, value: object, depth: Depth) -> Reading:
        labels = Labels()

        def take_apart(part: object) -> list[object]:
            if is_definition(part):
                return ["definition", labels.of(part)]
            return content.take_apart(part, depth, self.home)

        try:
            return Reading(value, digest(value, take_apart), labels.definitions())
        except (TypeError, ValueError) as error:
            if depth is Depth.DATA:
                # It is too deep, or is a container that holds itself.
                return self.read(what, type(value), depth)._replace(value=value)
            owner = f" of {self.owner[0]}" if self.owner[0] else ""
            raise TypeError(f"in the {what}{owner}, {error}") from None


def _is_setting_or_code(value: object) -> bool:
    is_code = callable(value) or issubclass(type(value), ModuleType)
    return is_code or content.is_constant(value) or content.is_record(type(value))


def _is_immutable(value: Any) -> bool:
    if issubclass(type(value), tuple | frozenset):
        return all(map(_is_immutable, value))
    return is_definition(value) or content.is_constant(value) or type(value) is ModuleType


def _namespaces(name: str, value: Any, names: list[str]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The attributes of a module, class or record, and of those that these names lead to."""
    pending, seen = [(name, value)], set()
    for path, holder in pending:
        is_class = issubclass(type(holder), type)
        is_holder = is_class or type(holder) is ModuleType or content.is_record(type(holder))
        if not is_holder or id(holder) in seen:
            continue
        seen.add(id(holder))
        attributes = vars(holder) if is_class else naming.own_attributes(holder)
        yield f"{path}.", attributes
        pending += [(f"{path}.{it}", attributes[it]) for it in names if it in attributes]
        if is_class:
            pending += [(f"{path}:{it.__name__}", it) for it in holder.__bases__]


def _is_named_method(member: Any) -> bool:
    function = naming.innermost(getattr(member, "fget", getattr(member, "func", member)))
    return type(function) is FunctionType and "<" not in function.__qualname__


def _schema_notes(model: Any) -> list[object]:
    """What a pydantic model's schema has beside its fields: its docstring and its validators."""
    groups = objects.attributes(model.__pydantic_decorators__).values()
    return [model.__doc__, [{name: it.info for name, it in group.items()} for group in groups]]
