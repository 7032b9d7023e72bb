"""The fingerprint of a function or a class: its code, and all that the code names.

A walk reads each definition that it meets once, and notes a row for each thing that counts. A row
refers to other definitions by their labels, so recursion needs no care, and the fingerprint is the
digest of all rows. The walk also notes a watch on every place that it reads. While those hold, the
fingerprint is still right, and a call need not walk again.
"""

import collections
import heapq
import sys
from collections.abc import Iterable, Mapping
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from .._native import Watches, digest
from .._values import objects
from . import attributes, bytecode, content, naming
from .attributes import ABSENT
from .content import Depth, is_definition
from .naming import Home

# A definition's name, and how many others of that name were met before it.
Label = tuple[str, int]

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


class Scope(NamedTuple):
    """What a walk leaves out or takes in, beside the rule."""

    # A function whose defaults are a root of their own.
    without_defaults: object = None
    # Leave out the methods that have a name of their own.
    without_methods: bool = False
    # Attributes that other code reads, which may be those of a root.
    attributes: frozenset[str] = frozenset()


class Reading(NamedTuple):
    """A value's content at one time. It holds the value, so that no other gets its id."""

    value: object
    digest: bytes
    # The functions and classes in it, of which the digest has only the names.
    definitions: list[Any]


class Watch(NamedTuple):
    """The first four are as `Watches` takes them."""

    probe: str
    holder: object
    name: str
    found: object
    # The variable or attribute, if the code could change it.
    place: "Place | None" = None
    # It holds an input of the function, and not a part of its code.
    is_input: bool = False


# The id of a cell, of a module's globals or of another holder, and a name in that.
Place = tuple[int, str]


class Labels:
    def __init__(self) -> None:
        self._by_id: dict[int, tuple[Label, Any]] = {}
        self._namesakes = collections.Counter[str]()

    def of(self, definition: Any) -> Label:
        if id(definition) not in self._by_id:
            name = objects.name_of(definition)
            self._by_id[id(definition)] = (name, self._namesakes[name]), definition
            self._namesakes[name] += 1
        return self._by_id[id(definition)][0]

    def definitions(self) -> list[Any]:
        return [it for _, it in sorted(self._by_id.values(), key=lambda pair: pair[0])]


class Fingerprint:
    """Reads what the roots lead to. `earlier` has readings that need not be made again."""

    def __init__(
        self, roots: list[Root], home: Home, scope: Scope, earlier: "Fingerprint | None"
    ) -> None:
        walk = _Walk(home, scope, earlier)
        walk.run(roots)
        self.attributes = frozenset(walk.attributes)
        # Whether it depends on captured objects that can change with no watch to see it.
        self.has_mutable_content = walk.has_mutable_content
        self.readings = walk.readings
        self.readings_of_changed = {it: walk.places[it] for it in walk.changed & walk.places.keys()}
        state = walk.changed & walk.global_places
        rows = (row for place, row in walk.rows if place not in state)
        self.digest = digest(sorted(rows), list)
        watches = [it for it in walk.watches if it.place not in walk.changed]
        self.watches = Watches([it[:4] for it in watches], ABSENT)
        inputs = [it for it in watches if it.is_input and it.name not in walk.assigned_attributes]
        # These must hold throughout a call, or its result is not that of its key.
        self.inputs = Watches([it[:4] for it in inputs], ABSENT)

    def forget_captured(self) -> None:
        """Has the next fingerprint read again all that is not global."""
        self.readings = {key: it for key, it in self.readings.items() if key[1] is Depth.GLOBAL}
        self.readings_of_changed = {}


class _Walk:
    def __init__(self, home: Home, scope: Scope, earlier: Fingerprint | None) -> None:
        self.home, self.scope, self.earlier = home, scope, earlier
        self.rows: list[tuple[Place | None, tuple[Any, ...]]] = []
        self.watches: list[Watch] = []
        # By the value's id and the depth, and by the place that has the value.
        self.readings: dict[tuple[int, Depth], Reading] = {}
        self.places: dict[Place, Reading] = {}
        self.has_mutable_content = False
        self.labels, self.states = Labels(), content.StateFinder(home)
        # A heap, so that a definition is read at the greatest depth that it is met at.
        self.pending: list[tuple[Depth, Label, int]] = []
        self.definitions: dict[int, Any] = {}
        # The definition that is being read.
        self.owner: Label = ("", 0)

        # What the code reads and changes. A changed place is not watched. If it is a global's, it
        # is state and has no row either.
        self.attributes, self.assigned_attributes = set(scope.attributes), set[str]()
        self.changed, self.global_places = set[Place](), set[Place]()
        # The names of a class and of an attribute that its methods update in place.
        self.counters_of_classes: set[tuple[str, str]] = set()
        # Each object that a variable holds, with its owner, and whether any attribute is read.
        self.holders: list[tuple[Label, str, object, bool]] = []

    def run(self, roots: list[Root]) -> None:
        if type(self.scope.without_defaults) is FunctionType:
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                self.watched(self.scope.without_defaults, name)
        for root in roots:
            self.count(root.name, root.value, root.depth)
            self.holders.append((self.owner, root.name, root.value, True))
        done: set[int] = set()
        self.read_pending(done)
        # A helper may read the attributes of what it is given, so all code comes first.
        self.read_attributes(list(self.holders))
        self.read_pending(done)
        for watch in self.watches:
            if watch.place is not None and self.is_counter(watch):
                self.changed.add(watch.place)

    def read_pending(self, done: set[int]) -> None:
        while self.pending:
            depth, self.owner, identity = heapq.heappop(self.pending)
            if identity not in done:
                done.add(identity)
                definition = self.definitions[identity]
                read = self.function if type(definition) is FunctionType else self.cls
                read(definition, depth)

    def function(self, function: FunctionType, depth: Depth) -> None:
        if not self.home.has(function) and naming.has_its_name(function):
            return
        inner, members = naming.wrapped(function), vars(function)
        self.watches.append(Watch("len", members, "", len(members)))
        for name, value in sorted(members.items()):
            if not name.startswith("__") and (inner is None or content.is_constant(value)):
                self.member(function, members, name, depth)
        if (keys := naming.keys_of(function)) is not None:
            return self.count("memoized", inner if keys.name is None else keys.name, depth)
        if inner is not None:
            self.count("wrapped", inner, depth)
        elif depth < Depth.GLOBAL and objects.package(function) not in sys.stdlib_module_names:
            # A decorator may have hidden the function's module by not using `functools.wraps`.
            self.home.modules.add(naming.module_of(function))
        code = bytecode.read(self.watched(function, "__code__"))
        self.count("code", code.digest, depth)
        self.defaults(function, max(depth, Depth.BUT_WORKINGS))
        if inner is not None:
            depth = max(depth, Depth.BUT_WORKINGS)
        for name, cell in objects.cells(function):
            value, place = objects.held(cell, ABSENT), (id(cell), "")
            self.watches.append(Watch("attribute", cell, "cell_contents", value, place, True))
            self.variable(name, value, place, depth, code)
        if objects.module_name(function.__globals__.get("__name__")) in self.home.modules:
            self.attributes |= code.attributes
            self.assigned_attributes |= code.assigned_attributes
            owner = function.__qualname__.rpartition(".")[0]
            self.counters_of_classes |= {(owner, it) for by, it in code.counters if not by}
            self.globals(function.__globals__, code, set(function.__code__.co_freevars))

    def defaults(self, function: FunctionType, depth: Depth) -> None:
        if function is not self.scope.without_defaults:
            self.count("defaults", self.watched(function, "__defaults__"), depth)
            of_keywords = self.watched(function, "__kwdefaults__") or {}
            self.count("defaults of keywords", tuple(of_keywords.items()), depth)

    def globals(self, scope: dict[str, Any], code: bytecode.Code, captured: set[str]) -> None:
        self.changed.update((id(scope), name) for name in code.changed - captured)
        for name in sorted(code.globals):
            value, place = scope.get(name, ABSENT), (id(scope), name)
            self.global_places.add(place)
            if value is ABSENT or name.isupper() or _is_setting_or_code(value):
                self.watches.append(Watch("item", scope, name, value, place, True))
                self.variable(name, value, place, Depth.GLOBAL, code)
            else:
                self.watches.append(Watch("item type", scope, name, type(value), place))
                self.count(f"type of `{name}`", type(value), Depth.GLOBAL, place)
                self.holders.append((self.owner, name, value, False))

    def variable(
        self, name: str, value: object, place: Place, depth: Depth, code: bytecode.Code
    ) -> None:
        if name in code.changed:
            self.changed.add(place)
        self.changed.update((id(value), it) for by, it in code.counters if by == name)
        if value is not ABSENT:
            self.count(f"variable `{name}`", value, depth, place)
            self.holders.append((self.owner, name, value, True))

    def read_attributes(self, holders: Iterable[tuple[Label, str, object, bool]]) -> None:
        names = sorted(it for it in self.attributes if it == "__doc__" or it[:2] != "__")
        for owner, variable, holder, is_open in holders:
            self.owner = owner
            if type(holder) is FunctionType and "__doc__" in names:
                self.count(f"docstring of `{variable}`", holder.__doc__, Depth.GLOBAL)
            elif not content.is_constant(holder) and type(holder) is not FunctionType:
                for path, on, name, value in attributes.reached(variable, holder, names, is_open):
                    place = id(on), name
                    self.watches.append(Watch("attribute", on, name, value, place, True))
                    if name.isupper() or content.is_constant(value):
                        self.count(f"attribute `{path}`", value, Depth.GLOBAL, place)

    def is_counter(self, watch: Watch) -> bool:
        holder = self.definitions.get(watch.place[0], watch.holder) if watch.place else None
        cls = holder if issubclass(type(holder), type) else type(holder)
        bases = naming.static(cls, "__mro__")
        return any((it.__qualname__, watch.name) in self.counters_of_classes for it in bases)

    def cls(self, cls: type, depth: Depth) -> None:
        is_named = naming.has_its_name(cls)
        if not objects.is_written_in_python(cls) and (is_named or cls.__module__ == "builtins"):
            return
        objects.complete(cls)
        members, is_whole = vars(cls), self.home.has(cls) or not is_named
        # What a class at the top of a module holds is as global as the class.
        depth = Depth.GLOBAL if is_named else max(depth, Depth.BUT_WORKINGS)
        self.count("bases", (type(cls), *cls.__bases__), depth)
        if is_whole:
            self.watches.append(Watch("len", members, "", len(members)))
        if is_whole or "__required_keys__" in members:
            self.count("annotations", objects.annotations(cls), Depth.GLOBAL)
        if "__pydantic_fields__" in members:
            self.count("schema", _schema_notes(cls), Depth.GLOBAL)
        for name, member in sorted(members.items(), key=lambda item: str(item[0])):
            if name in _FIELDS or (is_whole and self.is_counted(str(name), member)):
                self.member(cls, members, name, depth)

    def is_counted(self, name: str, member: object) -> bool:
        if name in _UNCOUNTED or type(member) is MemberDescriptorType:
            return False
        if name.startswith("_") and name.endswith("_") and type(member) not in _SPECIAL_MEMBERS:
            return False
        return not (self.scope.without_methods and _is_named_method(member))

    def member(self, owner: object, members: Mapping[str, Any], name: str, depth: Depth) -> None:
        value, place = members[name], (id(owner), name)
        self.watches.append(Watch("item", members, name, value, place))
        self.count(f"attribute `{name}`", value, depth, place)

    def watched(self, holder: object, name: str) -> Any:
        value = getattr(holder, name)
        # Giving defaults to a function that has none changes no call that works.
        if value is not None:
            self.watches.append(Watch("attribute", holder, name, value))
        return value

    def count(self, what: str, value: object, depth: Depth, place: Place | None = None) -> None:
        """Notes a row for the present definition, and goes on to those that the value holds."""
        key = id(value), depth
        reading = self.readings.get(key)
        if self.earlier is not None:
            of_changed = self.earlier.readings_of_changed.get(place) if place else None
            reading = of_changed or reading or self.earlier.readings.get(key)
        reading = reading or self.read(what, value, depth)
        if reading.value is value:
            self.readings[key] = reading
        if place is not None:
            self.places[place] = reading
        if depth < Depth.GLOBAL and not _is_immutable(value):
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
            if depth is Depth.GLOBAL and self.states.is_state(part):
                return content.as_state(part)
            return content.take_apart(part, depth, self.home)

        try:
            return Reading(value, digest(value, take_apart), labels.definitions())
        except Exception as error:
            owner = f" of {self.owner[0]}" if self.owner[0] else ""
            raise TypeError(f"in the {what}{owner}, {error}") from None


def _is_setting_or_code(value: object) -> bool:
    return callable(value) or content.is_constant(value) or attributes.is_namespace(value)


def _is_immutable(value: Any) -> bool:
    pending = [value]
    for part in pending:
        if issubclass(type(part), tuple | frozenset):
            pending += part
        elif not (is_definition(part) or content.is_constant(part) or type(part) is ModuleType):
            return False
    return True


def _is_named_method(member: Any) -> bool:
    function = naming.innermost(
        naming.static(member, "fget") or naming.static(member, "func") or member
    )
    return type(function) is FunctionType and "<" not in function.__qualname__


def _schema_notes(model: Any) -> list[object]:
    """What a pydantic model's schema has beside its fields: its docstring and its validators."""
    groups = objects.attributes(model.__pydantic_decorators__).values()
    return [model.__doc__, [{name: it.info for name, it in group.items()} for group in groups]]
