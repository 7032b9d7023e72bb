"""The package as a citizen of Python: documented, collected, and imported where it can work."""

import ast
import gc
import importlib
import inspect
import typing
import weakref
from pathlib import Path

import pytest

import ringcache
from ringcache import _cache, _native

MODULES = ["", ".cachelib", ".diskcache", ".diskcache.djangocache", ".django", ".flask"]


@pytest.mark.parametrize("name", MODULES)
def test_every_public_call_has_a_docstring(name):
    module, lacking = importlib.import_module(f"ringcache{name}"), []
    for it in (getattr(module, name) for name in module.__all__):
        members = inspect.getmembers(it) if inspect.isclass(it) else []
        for name, call in [("", it), *members]:
            is_call = inspect.isroutine(call) or inspect.isclass(call) or type(call) is property
            is_ours = not str(getattr(call, "__module__", "")).startswith("django")
            if is_call and is_ours and not name.startswith("_") and not inspect.getdoc(call):
                lacking.append((it, name))
    assert lacking == []


@pytest.mark.parametrize("cls", [_native.NativeCache, _native.NativeFile])
def test_editors_see_the_docstrings_of_the_native_calls(cls):
    stubs = ast.parse(Path(ringcache.__file__).with_name("_native.pyi").read_text()).body
    stub = next(it for it in stubs if getattr(it, "name", None) == cls.__name__)
    written = {it.name: ast.get_docstring(it) for it in stub.body if it.name[0] != "_"}
    assert written == {name: inspect.getdoc(it) for name, it in vars(cls).items() if name[0] != "_"}


def test_the_type_of_the_options_has_those_of_a_cache():
    assert (
        typing.get_type_hints(_cache.Options).keys()
        == ringcache.Cache.__init__.__kwdefaults__.keys()
    )


class Store:
    def __init__(self, cache):
        self.cache, self.backed = cache, ringcache.Backed(cache, self, "read-through")

    def fetch(self, key):
        return key


HOLDERS = {
    "transaction": lambda cache: cache.transact(),
    "items": lambda cache: iter(cache.items()),
    "memoized": lambda cache: cache.memoize(name="f")(lambda: 1),
    "flight": lambda cache: _native.NativeFlight(cache, b"k"),
    "store": Store,
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_circle_through_a_native_object_is_collected(path, name):
    cache = ringcache.Cache(path)
    cache.holder, alive = HOLDERS[name](cache), weakref.ref(cache)
    del cache
    gc.collect()
    assert alive() is None


def test_a_second_interpreter_is_told_the_cure(run):
    program = """
import sys
if sys.version_info >= (3, 13):
    import _interpreters as module
    others = [module.create("legacy"), module.create()]
else:
    import _xxsubinterpreters as module
    others = [module.create(isolated=False), module.create()]
for other in others:
    module.run_string(other, '''
try:
    import ringcache
except ImportError as error:
    print("a process of its own" in str(error), flush=True)
''')
    module.destroy(other)
cache["k"] = 1j
print(cache["k"])
"""
    assert run(program).split() == ["True", "True", "1j"]
