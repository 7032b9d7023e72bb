"""The keys of one memoized function."""

from __future__ import annotations

from collections.abc import Callable
from inspect import Parameter, Signature
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from .._native import NativeKeys, Watches, digest
from . import bytecode, content, naming, parameters
from .content import Depth, is_definition
from .fingerprint import Fingerprint, Root, Scope
from .naming import Home

Function = Callable[..., Any]

# The fingerprints of so many functions and classes in arguments are kept.
_MOST_REMEMBERED = 256
_RESULT_OF_KEY = Signature([Parameter("key", Parameter.POSITIONAL_ONLY)])


class _Slot(NamedTuple):
    """A parameter, as `NativeKeys` takes it."""

    name: str
    refusal: tuple[str, str]
    takes_position: bool = False
    takes_keyword: bool = False
    takes_the_rest: bool = False
    has_default: bool = True
    default: object = None
    is_ignored: bool = False


class _Reading(NamedTuple):
    """The function as it was at one time."""

    native: NativeKeys
    fingerprint: Fingerprint


class Keys:
    """A key is a prefix that names the function, and then a digest of its fingerprint and the call.

    The prefix stays when a constant changes, so `cache_clear` finds the results for every value.
    """

    def __init__(
        self,
        cache: object,
        function: Function,
        name: str | None,
        key: Function | None,
        ignored: frozenset[str],
        cache_if: Function | None,
    ) -> None:
        self.cache, self.function, self.name = cache, function, name
        self.key_function, self.ignored, self.cache_if = key, ignored, cache_if
        self.innermost = naming.innermost(function)
        self.label = str(getattr(self.innermost, "__name__", type(function).__name__))
        parameters.require_names(self.innermost, parameters.signature(function), ignored)
        # Nothing is read before the first call, when the names that the function uses have values.
        self.reading: _Reading | None = None
        # Makes the keys by itself, unless there is a `key` function to call first.
        self.shortcut: NativeKeys | None = None
        self._home = Home(function, cache)
        self._of_arguments: dict[int, Fingerprint] = {}
        self._last_function: Fingerprint | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is sent the function reads its own copy."""
        unread = dict.fromkeys(["reading", "shortcut", "_home", "_last_function"])
        return {**vars(self), **unread, "_of_arguments": {}}

    def cache_key(self, /, *args: Any, **kwargs: Any) -> bytes:
        return self.key(args, kwargs)[0]

    def key(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[bytes, Watches]:
        """With the watches that must hold for as long as the call runs."""
        if self.key_function is not None:
            args, kwargs = (self.key_function(*args, **kwargs),), {}
        reading = self.reading
        if reading is None or not reading.fingerprint.watches.hold():
            fresh = self._read(reading.fingerprint if reading else None)
            # Another thread that read it first may have run it since, and changed what it captures.
            if self.reading is reading:
                self.reading = fresh
                self.shortcut = None if self.key_function else fresh.native
            reading = self.reading if reading is None and self.reading else fresh
        if (key := reading.native.key(args, kwargs)) is None:
            raise parameters.misfit(self.label, self.function, args, kwargs)
        return key, reading.fingerprint.inputs

    def prefix(self) -> bytes:
        if self.name is not None:
            return f"memoize:{self.name}:".encode()
        inner = self.innermost
        code = bytecode.read(inner.__code__).digest if type(inner) is FunctionType else b""
        name = naming.module_of(inner), str(getattr(inner, "__qualname__", ""))
        return f"memoize:{self.label}:{digest((name, code), list).hex()[:8]}:".encode()

    def _read(self, earlier: Fingerprint | None) -> _Reading:
        self._home, self._of_arguments = Home(self.function, self.cache), {}
        signature = _RESULT_OF_KEY if self.key_function else parameters.signature(self.function)
        slots = self._slots(signature)
        shape = [(it.name, it.takes_the_rest) for it in slots if not it.is_ignored]
        roots = [Root("parameters", shape, Depth.GLOBAL)]
        if self.name is None:
            roots += self._roots()
        try:
            fingerprint = Fingerprint(roots, self._home, Scope(self.innermost), earlier)
        except TypeError as error:
            raise TypeError(
                f"{self.label} cannot be told from other functions like it: {error}; pass that as "
                "an argument which memoize is told to `ignore`, or give memoize a `name` that no "
                "function with other results has"
            ) from None
        native = NativeKeys(
            self.prefix(),
            fingerprint.digest,
            fingerprint.watches,
            fingerprint.inputs,
            slots,
            self._take_apart,
        )
        return _Reading(native, fingerprint)

    def _roots(self) -> list[Root]:
        function, inner = self.function, self.innermost
        unbound = function.__func__ if type(function) is MethodType else function
        roots = [Root("function", unbound, Depth.WHOLE)]
        # Results that were chosen or told apart in another way are not to be trusted.
        roots.append(Root("options", (self.key_function, self.cache_if), Depth.GLOBAL))
        if type(inner) is FunctionType:
            given = parameters.signature(inner).parameters.values()
            defaults = {it.name: it.default for it in given if it.name not in self.ignored}
            # A call has them too, unless a wrapper or `key` keeps them from it.
            is_hidden = self.key_function is None and parameters.receiver(unbound) is not inner
            roots.append(
                Root("defaults", defaults, Depth.BUT_WORKINGS if is_hidden else Depth.GLOBAL)
            )
            if self.key_function or self.ignored:
                # A method's helpers would otherwise be reached through `self`.
                owner = inner.__globals__.get(inner.__qualname__.partition(".")[0])
                roots.append(
                    Root("class", owner if isinstance(owner, type) else None, Depth.GLOBAL)
                )
        return roots

    def _slots(self, signature: Signature) -> list[_Slot]:
        # An ignored keyword must be taken out before `**kwargs` gets the rest.
        extra = sorted(self.ignored - signature.parameters.keys())
        slots = [_Slot(name, ("", ""), takes_keyword=True, is_ignored=True) for name in extra]
        slots += map(self._slot, signature.parameters.values())
        if type(self.function) is MethodType and self.name is None:
            refusal = f"the object of {self.label} cannot be in a key", "give memoize a `name`"
            slots.append(_Slot("self", refusal, default=self.function.__self__))
        return slots

    def _slot(self, parameter: Parameter) -> _Slot:
        name, kind, default = parameter.name, parameter.kind, parameter.default
        subject = f"the argument `{name}` of {self.label} cannot be in a key"
        cure = f"if the result does not depend on it, pass ignore=[{name!r}], and otherwise a `key`"
        if self.key_function is not None:
            subject = f"what `key` gave for {self.label} cannot be in a key"
            cure = "have it return plain values"
        return _Slot(
            name,
            (subject, cure),
            takes_position=kind <= Parameter.VAR_POSITIONAL,
            takes_keyword=kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY),
            takes_the_rest=kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD),
            has_default=default is not Parameter.empty,
            default=content.marker(default, self._home) if content.is_marker(default) else default,
            is_ignored=name in self.ignored,
        )

    def _take_apart(self, argument: object) -> list[object]:
        if not is_definition(argument) and not content.is_imported_module(argument):
            return content.take_apart(argument, Depth.WHOLE, self._home)
        known = self._of_arguments.get(id(argument))
        if known is None or not known.watches.hold():
            known = self._read_argument(argument, known)
        return ["definition", known.digest]

    def _read_argument(self, definition: Any, earlier: Fingerprint | None) -> Fingerprint:
        home, depth = Home(self.function, self.cache), Depth.WHOLE
        is_function = type(definition) is FunctionType
        if is_function:
            if not home.has(definition) and naming.has_its_name(definition):
                depth = Depth.GLOBAL
            home.modules |= Home(definition, self.cache).modules
        # With a name, results outlive an edit to the class that the function is a method of.
        is_own = naming.module_of(definition) == naming.module_of(self.innermost)
        scope = Scope(
            without_methods=self.name is not None and is_own and not is_function,
            attributes=self.reading.fingerprint.attributes if self.reading else frozenset(),
        )
        earlier = self._last_function if is_function else earlier
        fingerprint = Fingerprint([Root("argument", definition, depth)], home, scope, earlier)
        if is_function:
            # What a function captures counts at each call here, as the other arguments do.
            fingerprint.forget_captured()
            self._last_function = fingerprint
        if not is_function or (
            naming.has_its_name(definition) and not fingerprint.has_mutable_content
        ):
            if len(self._of_arguments) >= _MOST_REMEMBERED:
                self._of_arguments.clear()
            self._of_arguments[id(definition)] = fingerprint
        return fingerprint
