"""Lists the interface of the `ringcache` package on PYTHONPATH, for compare.py."""

import inspect
import tempfile
from collections.abc import Callable, Iterator
from inspect import Parameter
from pathlib import Path
from typing import Any

import ringcache

# The other special names, such as `__module__` and `__slots__`, say only how a class is built.
PROTOCOLS = {"__call__", "__contains__", "__enter__", "__exit__", "__hash__", "__iter__", "__len__"}
PROTOCOLS |= {"__getitem__", "__setitem__", "__delitem__"}


def of_callable(owner: str, function: Callable[..., Any], skip: int = 0) -> Iterator[str]:
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    yield f"{owner} is {'awaited' if inspect.iscoroutinefunction(function) else 'called'}"
    for number, parameter in enumerate(parameters, start=1):
        if parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            yield f"{owner} takes {parameter.kind.description} arguments"
            continue
        # No caller can depend on the name of a positional-only parameter.
        name = f"argument {number}"
        if parameter.kind != Parameter.KEYWORD_ONLY:
            yield f"{owner} takes {name}"
        if parameter.kind != Parameter.POSITIONAL_ONLY:
            name = parameter.name
            yield f"{owner} takes the keyword {name}"
        if parameter.kind == Parameter.POSITIONAL_OR_KEYWORD:
            yield f"{owner} takes {name} as argument {number}"
        if parameter.default is Parameter.empty:
            yield f"{owner} requires {name}"
        else:
            yield f"{owner} defaults {name} to {parameter.default!r}"


def of_class(owner: str, cls: type) -> Iterator[str]:
    for base in cls.__mro__[1:]:
        if base.__module__.partition(".")[0] != "ringcache" or base.__name__ in ringcache.__all__:
            yield f"{owner} is a {base.__name__}"
    if issubclass(cls, BaseException | dict):
        return
    # Nobody calls a protocol.
    if not getattr(cls, "_is_protocol", False):
        yield from of_callable(owner, cls)
    for name in dir(cls):
        member = getattr(cls, name, None)
        if member is not None and (name in PROTOCOLS or not name.startswith("_")):
            yield f"{owner}.{name}"
            if callable(member):
                yield from of_callable(f"{owner}.{name}", member, skip=1)


def of_results(cache: ringcache.Cache) -> Iterator[str]:
    """The names that only the result of a call shows."""
    for name, figure in cache.stats().items():
        yield f"Cache.stats gives {name} as {type(figure).__name__}"
    for name in vars(cache.memoize(lambda: None)):
        yield f"a memoized function has {name}"


def facts() -> Iterator[str]:
    for name in ringcache.__all__:
        yield name
        value = getattr(ringcache, name)
        if isinstance(value, type):
            yield from of_class(name, value)
        elif callable(value):
            yield from of_callable(name, value)
    with (
        tempfile.TemporaryDirectory() as directory,
        ringcache.Cache(Path(directory, "listed.cache"), capacity=1 << 16) as cache,
    ):
        yield from of_results(cache)


if __name__ == "__main__":
    print(*facts(), sep="\n")
