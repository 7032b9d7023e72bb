"""Keys for a script's or a notebook's definitions that hold objects of unknown content."""

import pytest

MODEL = """
import dataclasses, functools, sqlite3, sys, threading, typing, warnings, weakref
import joblib, pydantic, pytest, ringcache, library

class Model:
    def __init__(self, factor):
        self.factors, self.itself = [factor], self

    def __repr__(self):
        return "Model()"

def using(held):
    return lambda function: functools.wraps(function)(lambda *args: held and function(*args))
"""
# What it gives for the class becomes the default of its field.
CAPPED = """
import attrs, dataclasses, joblib, library, typing

class Capped:
    def __init__(self, cap):
        self.cap = cap

    def __get__(self, instance, owner):
        return {} if instance is None else instance._size

    def __set__(self, instance, value):
        instance._size = min(value, self.cap)
"""
only_in_a_notebook = pytest.mark.parametrize("run_main", ["notebook"], indirect=True)


@only_in_a_notebook
def test_a_notebooks_decorator_counts_by_the_objects_that_it_holds(run_main):
    cells = """
runs = []
for factor in {}:
    @library.cache.memoize
    @using(Model(factor))
    def serial():
        return library.cache.incr("serial")

    runs.append(serial())
assert runs == {}, runs
"""
    run_main(MODEL + cells.format((2, 100, 2), [1, 2, 1]))
    run_main(MODEL + cells.format((100, 7, 2), [2, 3, 1]))


def test_a_name_that_is_defined_again_counts_by_the_objects_that_it_holds(run_main):
    run_main(f"""{MODEL}
runs = []
for model in map(Model, (2, 100, 2)):
    class Member:
        held = model

    class Method:
        def fit(self, held=model): ...

    @dataclasses.dataclass
    class Field:
        held: object = model

    class Default(pydantic.BaseModel):
        held: object = model

    class Annotation(pydantic.BaseModel):
        n: typing.Annotated[int, model]

    def attribute(): ...
    attribute.held = model

    holders = [Member, Method, Field, Default, Annotation, attribute]
    runs += map(library.work, holders)
    assert joblib.Parallel(2)(map(joblib.delayed(library.work), holders)) == runs[-6:]
assert runs == [*range(1, 13), *range(1, 7)], runs
""")


@only_in_a_notebook
def test_what_cannot_be_copied_stands_for_itself_alone(run_main):
    cells = """
first, second = sqlite3.connect(":memory:"), sqlite3.connect(":memory:")
holder, dead, deep = Model(first), weakref.proxy(set()), None
for _ in range(5000):
    deep = Model(deep)

runs = []
with pytest.warns(ringcache.CacheWarning) as given:
    for held in (first, second, first, holder, holder, Model(dead), deep):
        holder.factors.append(1)

        @library.cache.memoize
        @using(held)
        def serial():
            return library.cache.incr("serial")

        runs.append(serial())
assert runs == {}, runs
assert "Connection" in str(given[0].message) and given[0].filename == "<stdin>"
"""
    run_main(MODEL + cells.format([1, 2, 1, 3, 4, 5, 6]))
    run_main(MODEL + cells.format([7, 8, 7, 9, 10, 11, 12]))


@only_in_a_notebook
def test_a_notebooks_everyday_decorators_keep_their_results_between_runs(run_main):
    cells = """
import tenacity
warnings.simplefilter("error")
shared = []
for _ in range(40):
    shared = [shared, shared]

decorators = [tenacity.retry(stop=tenacity.stop_after_attempt(n)) for n in (2, 3)]
decorators += [functools.singledispatch, using(threading.Semaphore()), using(Model(shared))]
decorators += [pydantic.validate_call]
runs = []
for decorate in decorators:
    @library.cache.memoize
    @decorate
    def serial(*args):
        return library.cache.incr("serial")

    runs.append(serial(0))
assert runs == [1, 2, 3, 4, 5, 6], runs
"""
    run_main(MODEL + cells)
    run_main(MODEL + cells)


def test_a_class_counts_by_what_stands_in_place_of_a_fields_default(run_main):
    run_main(f"""{CAPPED.format(0)}
@dataclasses.dataclass
class Base:
    size: int = 0

def made(cap):
    @dataclasses.dataclass
    class Described:
        size: int = Capped(cap)

    class Extended(Base):
        size = cap

        def run(self): ...

    return [Described(1), Extended]

runs = []
for cap in (10, 500, 10):
    @dataclasses.dataclass
    class Job:
        size: int = Capped(cap)

    jobs = [Job(1), *made(cap)]
    runs += map(library.work, jobs)
    assert joblib.Parallel(2)(map(joblib.delayed(library.work), jobs)) == runs[-3:]
assert runs == [1, 2, 3, 4, 5, 6, 1, 2, 3], runs
""")


def test_an_instance_counts_by_the_defaults_of_a_class_that_is_not_bare_data(run_main):
    run_main(f"""{CAPPED.format("self")}
def made(cap):
    @dataclasses.dataclass
    class Described:
        size: int = Capped(cap)
        def run(self): ...

    @dataclasses.dataclass(slots=True)
    class Plain:
        size: int = cap
        def run(self): ...

    @dataclasses.dataclass
    class Shaped:
        size: int = 0
        shape: tuple = (cap, 2)
        def run(self): ...

    class Middle(Shaped):
        size = 5
        def run(self): ...

    class Leaf(Middle):
        size = 5
        def run(self): ...

    class Row(typing.NamedTuple):
        size: int = cap
        def run(self): ...

    @attrs.define
    class Defined:
        size: int = cap
        def run(self): ...

    return [it(1) for it in (Described, Plain, Shaped, Leaf, Row, Defined)]

runs = []
for cap in (10, 500, 10):
    @dataclasses.dataclass
    class Job:
        size: int = Capped(cap)

    jobs = [Job(1), *made(cap)]
    runs += map(library.work, jobs)
    found = joblib.Parallel(2)(map(joblib.delayed(library.work), jobs))
    assert found == runs[-7:], (found, runs)
assert runs == [*range(1, 15), *range(1, 8)], runs
""")


@only_in_a_notebook
def test_what_a_fields_factory_holds_is_not_part_of_an_instances_key(run_main):
    source = """
import dataclasses, library, random, warnings
warnings.simplefilter("error")

def cleaned(how=random.Random()): ...

@dataclasses.dataclass
class Job:
    seed: float = dataclasses.field(default_factory=random.random)
    serial: int = dataclasses.field(default_factory=(n for n in range(9)).__next__)
    text: str = dataclasses.field(default_factory=cleaned)
    choose: object = random.choice
    def run(self): ...

assert library.work(Job(0.5, 1, "", None)) == 1
"""
    run_main(source)
    run_main(source)


@only_in_a_notebook
def test_a_notebooks_class_counts_by_a_callable_that_is_assigned_over_a_field(run_main):
    run_main("""
import dataclasses, functools, math, library

@dataclasses.dataclass
class Job:
    act: object = None

acts = [staticmethod(math.sin), staticmethod(math.cos)]
acts += [functools.lru_cache(lambda n=n: n) for n in (2, 3)]
for run, Job.act in enumerate(acts, 1):
    assert library.work(Job) == library.work(Job) == run
""")


@only_in_a_notebook
def test_a_method_on_the_second_line_of_a_cell_is_not_taken_for_a_generated_one(run_main):
    run_main(r"""
import dataclasses, library

@dataclasses.dataclass
class Base:
    n: int = 0

for n in (1, 2):
    exec(f"class Job(Base):\n    def __init__(self): self.n = {n}")
    assert library.work(Job) == n

exec("def setting(n):\n    def __init__(self): self.n = n\n    return __init__")
for n in (3, 4):
    class Job(Base):
        __init__ = setting(n)

    assert library.work(Job) == n
""")


def test_a_worker_takes_a_function_whose_decorator_holds_an_object(run_main):
    run_main(f"""{MODEL}
def stepped(factor):
    return using(Model(factor))

@stepped(2)
def step(): ...

calls = [joblib.delayed(library.work)(it) for it in (step, step, stepped(3)(step.__wrapped__))]
first, again, other = joblib.Parallel(2)(calls)
assert first == again != other
""")


@pytest.mark.parametrize("run_main", ["profiled"], indirect=True)
def test_a_profiled_script_is_no_notebook(run_main):
    source = f"""{MODEL}
@library.cache.memoize
def plain(model=Model(1)):
    return library.cache.incr("serial")

@library.cache.memoize
@using(Model(2))
def decorated():
    return library.cache.incr("serial")

assert [plain(), decorated()] == [1, 2]
"""
    run_main(source)
    run_main(source)


@only_in_a_notebook
def test_a_notebooks_class_counts_by_what_has_been_assigned_to_it(run_main):
    run_main("""
import dataclasses, library

class Base:
    rate = 0.1

@dataclasses.dataclass
class Job(Base):
    limit: float = 2.5

    class Options:
        depth = 1

runs = [library.work(Job())]
edits = [(Job, "size", 1), (Base, "rate", 0.2), (Job.Options, "depth", 2), (Job, "limit", 3.5)]
edits += [(Job, "current", Job(1)), (Job, "current", Job(2))]
for owner, name, value in [*edits, (Job, "__class_getitem__", classmethod(lambda *_: 1))]:
    setattr(owner, name, value)
    runs += [library.work(Job()), library.work(Job())]
del Job.size, Job.current, Job.__class_getitem__
Base.rate, Job.Options.depth, Job.limit = 0.1, 1, float("2.5")
assert [*runs, library.work(Job())] == [1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8, 1], runs
""")


@only_in_a_notebook
def test_a_notebooks_class_is_read_once_and_freed_when_it_is_replaced(run_main):
    run_main("""
import copy, dataclasses, gc, weakref, library

made = []
for _ in range(3):
    @dataclasses.dataclass
    class Job:
        log = []

    made.append(weakref.ref(Job))
    assert library.work(Job) == 1
    Job.log.append(copy.copy(Job()))
    assert library.work(Job) == 1
gc.collect()
assert [it() for it in made] == [None, None, Job]
""")


@only_in_a_notebook
def test_settings_that_look_like_globals_count(run_main):
    run_main(f"""{MODEL}
import pathlib, runpy

for run, factor in enumerate((2, 100), 1):
    pathlib.Path("settings.py").write_text(f"factor = {{factor}}")

    @library.cache.memoize
    @using(runpy.run_path("settings.py"))
    def serial():
        return library.cache.incr("serial")

    assert serial() == run
""")


@only_in_a_notebook
def test_a_walk_that_is_too_deep_ends_at_once(run_main):
    run_main(f"""{MODEL}
nodes = [Model(n) for n in range(400)]
for n, node in enumerate(nodes):
    node.neighbours = [nodes[(n + step) % 400] for step in (1, 20, -1, -20)]

for run in (1, 2):
    nodes[0].factors = [run]

    class Maze:
        start = nodes[0]

    with pytest.warns(ringcache.CacheWarning, match="too deeply nested") as given:
        assert library.work(Maze) == library.work(Maze) == run
    assert len(given) == 1
""")
