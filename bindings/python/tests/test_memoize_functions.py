"""What of a function is in its keys."""

import asyncio
import dataclasses
import functools
import re
import sqlite3
import sys
import textwrap
import threading
import types

import pytest
import tenacity

HEAD = """
import argparse, collections, dataclasses, datetime, decimal, enum, functools, logging, pathlib, re
import random, string, threading, typing
import attrs, flask, numpy, pandas, pydantic, tenacity, library
"""
LIBRARY = """
import functools

RATE = 1

class Model:
    def __init__(self, factor):
        self.factor = factor

class Settings:
    # It makes its attributes when they are asked for, as Django's settings do.
    def __getattr__(self, name):
        return globals()[name]

settings = Settings()

class Lazy:
    def __init__(self, function):
        self.function = function

    def __get__(self, instance, owner):
        return self.function(instance)

def scaled(model):
    return lambda function: functools.wraps(function)(lambda: model.factor * function())

def hiding(function):
    return lambda: function()
"""


@pytest.fixture
def module(cache, monkeypatch):
    """Runs source as a module that has `memoize`, and gives the module."""

    def load(source, name="app"):
        made = types.ModuleType(name)
        made.memoize = cache.memoize
        monkeypatch.setitem(sys.modules, name, made)
        exec((HEAD if name != "library" else "") + textwrap.dedent(source), vars(made))
        return made

    load(LIBRARY, "library")
    return load


# `f` gives another result when N is another number.
EDITS = {
    "body": "f = lambda: N",
    "constant": "rate = N; f = lambda: rate",
    "constant in a comprehension": "rate = N; f = lambda: [rate for _ in 'a']",
    "tuple": "sizes = (1, (N,)); f = lambda: sizes",
    "path": "root = pathlib.Path('N'); f = lambda: root",
    "date": "day = datetime.date(2001, 1, N); f = lambda: day",
    "decimal": "fee = decimal.Decimal(N); f = lambda: fee",
    "pattern": "rule = re.compile('N'); f = lambda: rule.pattern",
    "numpy scalar": "rate = numpy.float32(N); f = lambda: rate",
    "dict in capitals": "RATES = {'a': N, 'lock': threading.Lock()}; f = lambda: RATES['a']",
    "array in capitals": "WEIGHTS = numpy.ones(N); f = lambda: len(WEIGHTS)",
    "template in capitals": "PROMPT = string.Template('N'); f = lambda: PROMPT.substitute()",
    "object in capitals": "MODEL = library.Model(N); f = lambda: vars(MODEL)",
    "constant in a query": """
        least = N
        f = lambda: len(pandas.DataFrame({'a': [1, 2]}).query('a >= @least'))""",
    "lazy setting": "library.RATE = N; settings = library.settings; f = lambda: settings.RATE",
    "module that a helper gets": "library.RATE = N; g = lambda m: m.RATE; f = lambda: g(library)",
    "options": "args = argparse.Namespace(sizes=[N]); f = lambda: args.sizes",
    "constant of another module": "library.RATE = N; f = lambda: library.RATE",
    "constant of another module's class": "library.Model.k = N; f = lambda: library.Model.k",
    "helper": "g = lambda: N; f = lambda: g()",
    "helper's helper": "h = lambda: N; g = lambda: h(); f = lambda: g()",
    "helper's default": "g = lambda *, n=N: n; f = lambda: g()",
    "helper's attribute": "g = lambda: g.n; g.n = N; f = lambda: g()",
    "helper in a table": "STEPS = {'a': lambda: N}; f = lambda: STEPS['a']()",
    "partial helper": "g = functools.partial(max, 0, N); f = lambda: g()",
    "cached helper": "g = functools.cache(lambda: N); f = lambda: g()",
    "cached helper with a name": "@functools.cache\ndef g(): return N\nf = lambda: g()",
    "memoized helper": "g = memoize(lambda: N); f = lambda: g()",
    "retried helper": "g = tenacity.retry(lambda: N); f = lambda: g()",
    "vectorized helper": "g = numpy.vectorize(lambda _: N); f = lambda: int(g(0))",
    "dispatched helper": """
        g = functools.singledispatch(lambda _: 0)
        g.register(int, lambda _: N)
        f = lambda: g(0)""",
    "recursive helpers": """
        def even(n): return N if n == 0 else odd(n - 1)
        def odd(n): return even(n - 1)
        f = lambda: even(2)""",
    "method": "class C:\n def m(self): return N\nf = lambda: C().m()",
    "method of a global": "class C:\n def m(self): return N\nc = C(); f = lambda: c.m()",
    "method of a base": "class B:\n def m(self): return N\nclass C(B): ...\nf = lambda: C().m()",
    "special method": "class C:\n def __len__(self): return N\nf = lambda: len(C())",
    "property": "class C:\n p = property(lambda self: N)\nf = lambda: C().p",
    "cached property": """
        class C:
            p = functools.cached_property(lambda self: N)
        f = lambda: C().p""",
    "another module's property": "class C:\n p = library.Lazy(lambda self: N)\nf = lambda: C().p",
    "class's list": "class C:\n sizes = [N]\nf = lambda: C().sizes",
    "field's default": """
        C = dataclasses.make_dataclass('C', [('n', int, N)], slots=True)
        f = lambda: C().n""",
    "field's factory": """
        @attrs.frozen
        class C:
            n: int = attrs.Factory(lambda: N)
        f = lambda: C().n""",
    "tuple's default": "C = collections.namedtuple('C', 'n', defaults=[N])\nf = lambda: [*C()]",
    "model's schema": """
        class C(pydantic.BaseModel):
            part: "Part"
        class Part(pydantic.BaseModel):
            n: str = pydantic.Field(pattern='N')
        f = lambda: C.model_json_schema()""",
    "enum": "class E(enum.Enum):\n A = N\nf = lambda: E.A.value",
    "docstring that is read": "def g(): 'N'\nf = lambda: g.__doc__",
    "marker as a default": "M1, M2 = object(), object(); f = lambda m=MN: m is M1",
    "decorator's object": "f = library.scaled(library.Model(N))(lambda: 1)",
    "function beneath a plain decorator": "rate = N; f = library.hiding(lambda: rate)",
    "default beneath a decorator": "f = tenacity.retry(lambda m=library.Model(N): m.factor)",
    "partial": "rate = N; g = lambda a: a * rate; f = functools.partial(g, 1)",
    "callable object": "class C:\n def __call__(self): return N\nf = C()",
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_gives_new_results_and_undoing_it_finds_the_old(cache, module, edit):
    seen = []
    for number in "121":
        function = module(re.sub(r"N\b", number, EDITS[edit])).f
        memoized = cache.memoize(function)
        assert memoized() == function()
        seen.append((memoized(), memoized.cache_info().misses))
    assert seen[0][0] != seen[1][0]
    assert [misses for _, misses in seen] == [1, 1, 0]


def test_docstrings_and_lines_of_classes_change_no_key(module):
    source = """
        @dataclasses.dataclass
        class Job:
            {}
            n: int = 1

        @memoize
        def f():
            class Local:
                {}
                n = 1
            return Job().n + Local.n"""
    plain, noted = source.format("", ""), "\n\n" + source.format("'Outer.'", "'Inner.'")
    assert module(plain).f.cache_key() == module(noted).f.cache_key()


def test_constants_helpers_and_defaults_count_as_they_are_at_each_call(module):
    app = module("""
        rate, args, helper = 1, argparse.Namespace(size=1), lambda: 1
        config = argparse.Namespace(part=dataclasses.make_dataclass("Part", "n", slots=True)(1))

        class Settings:
            scale = 1

        @memoize
        def f(by=1):
            model = library.Model(0)
            model.scale = Settings.scale * config.part.n
            return by * rate * args.size * helper() * model.scale * getattr(Settings, "more", 1)""")
    changes = ["rate = 2", "args.size = 2", "helper = lambda: 2", "Settings.scale = 2"]
    changes += ["config.part.n = 2", "config.part = argparse.Namespace(n=4)"]
    # IPython's autoreload replaces code and defaults in place.
    changes += ["Settings.more = 2", "f.__wrapped__.__defaults__ = (2,)"]
    changes += ["helper.__code__ = (lambda: 4).__code__"]
    for times, change in enumerate(["", *changes]):
        exec(change, vars(app))
        assert app.f() == app.f() == 2**times
    assert app.f.cache_info() == (10, 10)


def test_state_and_what_the_code_itself_assigns_are_in_no_key(module):
    app = module("""
        runs, rows, calls, client = [], {"a": 1}, 0, None

        class Stats:
            calls = 0

        def connect():
            global client
            client = client or threading.Lock()

        def make(count=0):
            @memoize
            def f():
                global calls
                nonlocal count
                connect()
                runs.append(f)
                calls, count = calls + 1, count + 1
                Stats.calls += 1
                return rows["a"]
            return f

        f = make()""")
    first = app.f()
    app.rows["a"] = 2
    app.rows = {"a": 3}
    assert (first, app.f(), app.calls) == (1, 1, 1)


@pytest.mark.parametrize(
    "step",
    ["RUNS.append(1)", "USAGE['tokens'] += 1", "METER.add()", "bool(flask.g)", "bool(POOL.lock)"],
)
def test_state_with_a_name_in_capitals_keeps_no_result_from_being_found(module, step):
    source = f"""
        class Meter:
            count = 0

            def add(self):
                self.count += 1

        RUNS, USAGE, METER, POOL = [], dict(tokens=0), Meter(), library.Model(random.random())
        POOL.lock = threading.Lock()

        @memoize
        def f(n):
            {step}"""
    first, second = module(source).f, module(source).f
    for function, order in [(first, [1, 2, 1]), (second, [2, 1])]:
        for number in order:
            function(number)
    assert (first.cache_info(), second.cache_info()) == ((1, 2), (2, 0))


def test_modules_with_the_same_code_have_their_own_results(module):
    source = "rows = [{!r}]; f = memoize(lambda: rows[0])"
    assert [module(source.format(name), name).f() for name in ("a", "b")] == ["a", "b"]


def test_captured_objects_count_as_they_were_at_the_first_call(cache):
    def make(items):
        total = cache.memoize(lambda: items.append(0) or sum(items) * late)
        late = 1
        return total

    totals = [make([1]), make([2]), make([1])]
    assert [total() for total in totals * 2] == [1, 2, 1] * 2
    assert [total.cache_info().misses for total in totals] == [1, 1, 0]


@pytest.mark.parametrize(
    "hidden", [object(), threading.Lock(), sqlite3.connect(":memory:")], ids=type
)
def test_captured_object_of_unknown_content_needs_a_name(cache, hidden):
    with pytest.raises(TypeError, match=f"variable `hidden`.*{type(hidden).__name__}.*`name`"):
        cache.memoize(lambda: bool(hidden))()
    assert cache.memoize(name="job")(lambda: bool(hidden))()


def test_result_is_not_kept_if_a_variable_changed_while_it_was_computed(cache):
    @cache.memoize
    async def current():
        await asyncio.sleep(0)
        return rate

    async def change():
        nonlocal rate
        rate = 2

    async def race():
        return await asyncio.gather(current(), change())

    rate = 1
    assert asyncio.run(race()) == [2, None]
    rate = 1
    assert asyncio.run(current()) == 1


def test_with_a_name_results_outlive_edits_but_not_another_default(module):
    source = """
        rate = {0}

        @dataclasses.dataclass
        class Shop:
            def helper(self): return {0}

            @memoize(name="price")
            def price(self, currency={1!r}):
                return {0} * rate * self.helper(), currency"""
    shops = [module(source.format(*it)).Shop() for it in [(1, "a"), (2, "a"), (3, "b")]]
    assert [shop.price() for shop in shops] == [(1, "a"), (1, "a"), (27, "b")]


def test_a_named_helper_counts_by_its_name(module):
    source = "g = memoize(name={!r})(lambda: {}); f = memoize(lambda: g())"
    assert [module(source.format(*it)).f() for it in [("a", 1), ("a", 2), ("b", 3)]] == [1, 1, 3]


@pytest.mark.parametrize("option", ["ignore=['self']", "key=lambda self: ()"])
def test_a_methods_helpers_count_though_its_object_does_not(module, option):
    source = """
        class Client:
            def helper(self): return {}

            @memoize({})
            def fetch(self): return self.helper()"""
    assert [module(source.format(n, option)).Client().fetch() for n in (1, 2)] == [1, 2]


def test_another_key_function_or_default_beneath_one_has_other_results(cache):
    def pair(a, b, c=0):
        return [a, b, c]

    assert cache.memoize(pair, key=lambda a, b: a)(1, 2) == [1, 2, 0]
    second = cache.memoize(pair, key=lambda a, b: b)
    assert second(2, 1) == [2, 1, 0]
    pair.__defaults__ = (3,)
    assert second(2, 1) == [2, 1, 3]


def locked(function):
    lock = threading.Lock()

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        with lock:
            return function(*args, **kwargs)

    return wrapper


@pytest.mark.parametrize("decorate", [lambda it: it, locked, functools.cache], ids=str)
def test_every_spelling_of_a_call_has_one_key(cache, decorate):
    role = cache.memoize(decorate(lambda user_id, site="main", *, deep=False: None))
    keys = {role.cache_key(7), role.cache_key(user_id=7), role.cache_key(7, "main")}
    assert keys == {role.cache_key(deep=False, site="main", user_id=7)}


def test_a_decorator_that_changes_the_arguments_makes_their_spelling_count(cache):
    def with_session(function):
        return functools.wraps(function)(lambda *args, **kwargs: function("db", *args, **kwargs))

    page = cache.memoize(with_session(lambda session, number=1, size=10: [number, size]))
    assert [page(5), page(5, 1)] == [[5, 10], [5, 1]]


def test_retried_function_keeps_its_key_whatever_it_has_been_through(cache):
    def make():
        return cache.memoize(tenacity.retry(stop=tenacity.stop_after_attempt(2))(abs))

    used = make()
    assert (used(-1), used(-2)) == (1, 2)
    assert (
        used.cache_key(-1) == make().cache_key(-1) == cache.memoize(used.__wrapped__).cache_key(-1)
    )


def test_arguments_that_do_not_fit_are_a_type_error(cache):
    function = cache.memoize(lambda a, /, b=1: None)
    for args, kwargs in [((), {}), ((1, 2, 3), {}), ((), {"a": 1}), ((1, 2), {"b": 2})]:
        for attempt in (function, function.cache_key):
            with pytest.raises(TypeError, match=r"<lambda>\(\)"):
                attempt(*args, **kwargs)


def test_bound_method_follows_its_object_and_decorators_go_in_either_order(cache):
    @dataclasses.dataclass
    class Shop:
        name: str

        def title(self):
            return self.name

        @cache.memoize
        @staticmethod
        def double(n):
            return 2 * n

    title = cache.memoize((shop := Shop("a")).title)
    first, shop.name = title(), "b"
    assert [first, title(), shop.double(1)] == ["a", "b", 2]
