"""Keys for what a script or a notebook defines, in its own process and in joblib's workers."""

import pytest

JOBLIB = """
import dataclasses, enum, functools, sys, typing, joblib, numpy, pandas, pydantic, library

@dataclasses.dataclass
class Job:
    n: int

class Pair(typing.NamedTuple):
    n: int

class Level(enum.Enum):
    LOW = 1

class Model(pydantic.BaseModel):
    n: int = pydantic.Field(gt=0)
    name: str = pydantic.Field(default_factory=str, pattern="a*")
    _seen: list = pydantic.PrivateAttr(default_factory=list)

class Outer:
    class Level(enum.Enum):
        LOW = 1

    @dataclasses.dataclass
    class Job:
        n: int

    class Span(typing.NamedTuple):
        n: int

def helper(): ...

def loud(function):
    @functools.wraps(function)
    def wrapper():
        return function()
    return wrapper

@loud
def decorated(): ...

def local():
    @dataclasses.dataclass
    class Job:
        m: int
    return Job(1)

def nested():
    class Point(typing.NamedTuple):
        x: int

        def norm(self): ...

    class Part(pydantic.BaseModel):
        tags: set[str] = {"a", "b", "c", "d", "e"}

        def method(self): ...

    class Whole(pydantic.BaseModel):
        part: Part | None = None
        n: typing.Annotated[int, pydantic.Field(gt=0, strict=True)] | None = None
        name: typing.Annotated[str, pydantic.Field(pattern="a*")] | None = None

        def method(self): ...

    return [Point(1), Part(), Whole()]

@library.cache.memoize
def work(argument):
    return library.cache.incr("runs")

large = numpy.arange(1 << 18)
arguments = [Job(1), Pair(1), Level.LOW, Model(n=1), helper, Job, {"b", "a"}, large, large[::2]]
arguments += [pandas.DataFrame({"a": large}), Outer.Level.LOW, Outer.Job(1), local(), loud(helper)]
arguments += nested() + ([Outer.Span(1)] if sys.argv[0] != "-" else [])
arguments += [decorated, loud(decorated)] if sys.version_info >= (3, 11) else []
calls = [(function, it) for function in (work, library.work) for it in arguments]
theirs = joblib.Parallel(2)(joblib.delayed(function)(it) for function, it in calls)
assert theirs == [function(it) for function, it in calls] and len(set(theirs)) == len(calls), theirs
"""


def test_keys_are_the_same_in_joblibs_workers(run_main):
    run_main(JOBLIB)


@pytest.mark.parametrize("run_main", ["shell"], indirect=True)
def test_keys_are_the_same_in_the_workers_of_a_shell_that_a_script_starts(run_main):
    run_main(JOBLIB.replace('sys.argv[0] != "-"', "False").replace("helper", "main"))


NAMESAKES = """
import abc, collections, dataclasses, enum, functools, sys, threading, joblib, library

@dataclasses.dataclass
class Job:
    factor = 1

    def copy(self) -> "Job": ...

Pair = collections.namedtuple("Pair", "a b")

def level(value):
    return enum.Enum("Level", {"LOW": value})

def scaled(base, factor):
    return type(base.__name__, (base,), {"factor": factor})

made = [level(1).LOW, level(2).LOW, scaled(Job, 2)(), scaled(Job, 3)(), Job(), Pair(1, 2)]
made += [collections.namedtuple("Row", fields)(1, 2) for fields in ("a b", "b a")]

def hiding(k):
    class Private:
        _k = k

    class Built:
        def __init__(self):
            self.k = k

    @dataclasses.dataclass
    class Record:
        def __eq__(self, other):
            return k

    class Cached:
        @functools.lru_cache
        def get(self):
            return k

    class Table:
        __tablename__ = str(k)

    class Derived((int, str)[k]): ...

    foreign = dataclasses.make_dataclass("Foreign", [], namespace={"get": lambda self: k})
    return [Private, Built, Record(), Table, Derived, foreign()], Cached

made += hiding(0)[0] + hiding(1)[0]
assert library.work(hiding(0)[1]) != library.work(hiding(1)[1])
redefined = []
for factor in (4, 5):
    @dataclasses.dataclass
    class Task:
        scale = factor

    def times(x, by=factor):
        return x * by

    redefined += [Task(), times]

class Twin: ...

def twin(k):
    class Twin:
        factor = k

        def method(self): ...
    return Twin

redefined += [Twin, twin(1), twin(2)]

class Outer:
    class Inner: ...

made.append(Outer.Inner)
NO_METHODS = "Inner Private Table Derived".split()
counts = {"Job": 1, "Pair": 2}

def derived(k):
    class Locked(type("Scaled", (abc.ABC,), {"__scale__": k})):
        _lock = threading.Lock()
    return Locked

assert library.work(derived(1.0)) != library.work(derived(2.0))

arguments = made + redefined
theirs = joblib.Parallel(2)(joblib.delayed(library.work)(it) for it in arguments)
assert len(set(theirs)) == len(arguments), theirs
ours = [library.work(it) for it in arguments]
assert len(set(ours)) == len(arguments), ours
for it, our, their in zip(arguments, ours, theirs):
    # In a notebook, nothing tells a worker where a class with no methods was defined.
    is_in_doubt = sys.argv[0] == "-" and getattr(it, "__name__", "") in NO_METHODS
    assert our == their or is_in_doubt and our not in theirs, it
"""


def test_namesakes_have_different_keys_in_joblibs_workers(run_main):
    run_main(NAMESAKES)


def test_a_name_that_is_defined_again_has_another_key(run_main):
    run_main("""
import enum, library

results = []
for factor in (1, 2, 1):
    class Level(enum.Enum):
        LOW = factor

    @library.cache.memoize
    def scaled(x, by=factor):
        return x * by

    def times(x, by=factor): ...

    results.append((scaled(10), library.work(Level.LOW), library.work(times)))
assert results == [(10, 1, 2), (20, 3, 4), (10, 1, 2)], results
""")


def test_a_name_that_is_defined_again_differs_by_its_decorators(run_main):
    run_main("""
import functools, library

def scaled(factor):
    return lambda function: functools.wraps(function)(lambda x: factor * function(x))

results = []
for decorate in (scaled(2), scaled(100), lambda function: function, scaled(2)):
    @library.cache.memoize
    @decorate
    def serial(x):
        return library.cache.incr("serial")

    results.append(serial(0))
assert results == [2, 200, 3, 2], results
""")


def test_an_object_of_unknown_content_hides_nothing_else_in_a_definition(run_main):
    run_main("""
import dataclasses, re, joblib, library

runs = []
for pattern, number in [("a", 1), ("a", 2), ("b", 1), ("a", 1)]:
    @dataclasses.dataclass
    class Job:
        connection, rule, size = object(), re.compile(pattern), number

    def helper(rule=re.compile(pattern), *, size=number, missing=object()): ...

    theirs = joblib.Parallel(2)(joblib.delayed(library.work)(it) for it in (Job(), helper))
    assert theirs == [library.work(Job()), library.work(helper)]
    library.cache.memoize(helper)()
    runs += sorted(theirs)
assert runs == [1, 2, 3, 4, 5, 6, 1, 2], runs
""")


def test_an_unknown_default_of_a_method_hides_none_of_its_code(run_main):
    job = """
@dataclasses.dataclass
class Job:
    def fit(self, out=sys.stdout):
        return {}

runs.append(library.work(Job()))
"""
    jobs = "".join(map(job.format, (1, 2, 1)))
    run_main(f"import dataclasses, sys, library\nruns = []{jobs}assert runs == [1, 2, 1], runs")


def test_functions_that_differ_only_in_an_unknown_default_are_refused(run_main):
    run_main("""
import functools, pytest, library

class Model: ...

def logged(function):
    return functools.wraps(function)(lambda: function())

for model in (Model(), Model()):
    def plain(model=model): ...

    @logged
    def decorated(model=model): ...

    for function in (plain, decorated):
        with pytest.raises(TypeError, match="Model"):
            library.cache.memoize(function)()
        with pytest.raises(TypeError, match="Model"):
            library.work(function)
""")


def test_a_class_that_is_defined_again_differs_by_the_code_of_its_fields(run_main):
    run_main("""
import dataclasses, typing, pydantic, library

runs = []
for factory in (list, set, list):
    @dataclasses.dataclass
    class Job:
        items: object = dataclasses.field(default_factory=factory)

    class Filled(pydantic.BaseModel):
        items: object = pydantic.Field(default_factory=lambda factory=factory: factory())

    class Checked(pydantic.BaseModel):
        items: typing.Annotated[object, pydantic.AfterValidator(lambda x, f=factory: f(x))]

    class Private(pydantic.BaseModel):
        _items = pydantic.PrivateAttr(factory())

    runs += map(library.work, [Job, Filled, Checked, Private])
assert runs == [1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4], runs
""")


@pytest.mark.parametrize("run_main", ["notebook"], indirect=True)
def test_a_notebooks_function_counts_by_its_defaults_and_attributes(run_main):
    run_main("""
import dataclasses, functools, math, threading, pytest, library

def scale(): ...
scale.lock = threading.Lock()
for scale.by in (1, 2, 1):
    assert library.work(scale) == scale.by

def guarded(lock=threading.Lock()): ...
with pytest.raises(TypeError):
    library.work(guarded)

@dataclasses.dataclass
class Node:
    children: list = dataclasses.field(default_factory=lambda: [Node([])])
    root = staticmethod(functools.wraps(math.sqrt)(lambda x: x))

    def __post_init__(self):
        super().__init__()

assert [library.work(Node()), library.work(Node)] == [3, 4]
""")


def test_like_classes_of_two_functions_differ(run_main):
    run_main("""
import typing, library

def metric():
    class Unit(typing.NamedTuple): ...
    return Unit()

def imperial():
    class Unit(typing.NamedTuple): ...
    return Unit()

assert [library.work(metric()), library.work(imperial())] == [1, 2]
""")


EDITED = """
import collections, enum, typing, library

class Level(enum.Enum):
    LOW = {0}

class Point(collections.namedtuple("Point", "x")):
    scale = {0}

Pair: type = collections.namedtuple(typename="Pair", field_names="a b{0}")

@typing.overload
def scaled(x: int) -> int: ...
@library.cache.memoize
def scaled(x):
    return x * {0}

print("Level", Level.__name__)
assert list(map(library.work, [Level.LOW, Point(1), Pair(1, 2)])) == [1, 2, 3]
assert scaled(10) == 10
"""


@pytest.mark.parametrize("run_main", ["script"], indirect=True)
def test_a_single_definition_keeps_its_key_when_it_is_edited(run_main):
    run_main(EDITED.format(1))
    run_main(EDITED.format(2))
