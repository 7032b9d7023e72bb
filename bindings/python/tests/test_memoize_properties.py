"""Two calls that behave differently never share a key."""

import collections
import dataclasses
import itertools
import random
import re

import pytest
from conftest import EFFORT, SEED
from hypothesis import given
from hypothesis import strategies as st
from samples import exactly, nested, values

import ringcache

# Each `{name}` is filled with one of that name's choices. A variant of a program differs from it in
# one or two of them.
PROGRAM = """
import dataclasses, enum, functools

rate = {constant}
TABLE = {table}

class Level(enum.Enum):
    LOW = {number}

@dataclasses.dataclass
class Settings:
    size: object = {constant}
    scale = {number}

    def apply(self, a, b=1):
        {doc}
        return {operand} {operator} self.scale

settings = Settings({constant})

{cached}
def helper(a, b={constant}):
    {doc}
    return {operand} {operator} {operand}

def decorate(held):
    def wrap(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            {wrapping}
        return wrapper
    return wrap

def make(captured):
    {decorator}
    def function({parameters}):
        {doc}
        {statement}
        {comment}{statement}
        return {expression}, {expression}
    return function

function = make({held})
"""
CHOICES = {
    "number": ["0", "1", "2", "-1", "1.0", "True", "0.0", "-0.0", "2**70"],
    "constant": ["{number}", "'1'", "b'1'", "None", "({number},)", "({number}, {number})", "1j"],
    "table": ["[{constant}]", "{{0: {constant}}}", "{{{number}}}", "(lambda: {number},)"],
    "held": ["{constant}", "{table}", "Settings({constant})", "Level.LOW", "helper", "Settings"],
    "operator": ["+", "-", "*", "//", "<", "<=", "==", "and", "or"],
    "operand": ["a", "b", "rate", "{number}"],
    "cached": ["", "@functools.lru_cache(typed=True)"],
    "decorator": ["", "", "@decorate({held})"],
    "wrapping": [
        "return function(*args, **kwargs)",
        "return held, function(*args, **kwargs)",
        "return function(held, *args, **kwargs)",
        "return function(*args[::-1], **kwargs)",
        "return function(*args, **kwargs), len(args)",
        "kwargs.setdefault('b', held); return function(*args, **kwargs)",
    ],
    "parameters": [
        *("a, b", "b, a", "a, b={constant}", "a={constant}, b={constant}", "a, /, b={table}"),
        *("a, *b", "*a, **b", "a, **b", "*a, b={constant}", "a, *, b={constant}"),
    ],
    "expression": [
        *("a", "b", "rate", "TABLE", "captured", "{constant}", "Level.LOW.value", "settings.size"),
        *("helper(a)", "helper(b=a, a=b)", "Settings().size", "Settings().apply(a)"),
        *("{operand} {operator} {operand}", "a if {operand} else b", "a in {{1, {number}}}"),
        *("[it {operator} rate for it in (a, b)]", "(lambda {parameters}: (a, b))(1, 2)"),
        *("f'{{a!r}}'", "f'{{a!s}}'", "'abc'[{number}:]", "dict(a=1)", "dict(b=1)"),
    ],
    "statement": [
        *("pass", "a = {expression}", "b = {expression}", "a, b = b, a"),
        "if {operand}:\n            a = {expression}\n        {indent}b = {expression}",
        "for _ in range(2):\n            a = a, 1\n            {leave}",
        "try:\n            a = int(a)\n{guarded}",
    ],
    "indent": ["", "    "],
    "leave": ["break", "continue"],
    "guarded": [
        "            b = 1 // a\n        except Exception:\n            return 'caught'",
        "        except Exception:\n            return 'caught'\n        else: b = 1 // a",
        "            b = 1 // a\n        except TypeError:\n            return 'caught'",
    ],
}
CALLS = [
    *(((), {}), ((0,), {}), ((1,), {}), (("1",), {}), ((1, 2), {}), ((2, 1), {}), ((1, 1), {})),
    *(((), {"a": 1}), ((1,), {"b": 1}), ((), {"a": 1, "b": 2}), ((), {"b": 2, "a": 1})),
]


class Source(dict):
    """Fills a template. Each place in it has its own choice, which `changes` may move on."""

    def __init__(self, seed, changes, notes, place=()):
        self.seed, self.changes, self.notes, self.place = seed, changes, notes, place
        self.count, self.places = itertools.count(), []

    def __missing__(self, name):
        if name in self.notes:
            return self.notes[name]
        place = (*self.place, next(self.count))
        number = random.Random(f"{self.seed} {place}").randrange(1000) + self.changes.get(place, 0)
        inner = Source(self.seed, self.changes, self.notes, place)
        text = CHOICES[name][number % len(CHOICES[name])].format_map(inner)
        self.places += [place, *inner.places]
        return text


def program(seed, changes=(), doc="", comment=""):
    source = Source(seed, dict(changes), {"doc": doc, "comment": comment})
    return PROGRAM.format_map(source), source.places


def load(source, file="<program>"):
    scope = {"__name__": "__main__"}
    exec(compile(source, file, "exec"), scope)
    return scope["function"]


def shown(value):
    if isinstance(value, list | tuple | set):
        return type(value), [*map(shown, value)]
    if isinstance(value, dict):
        return dict, shown(list(value.items()))
    if callable(value) and not isinstance(value, type):
        return outcome(value, (), {})
    return re.sub("0x[0-9a-f]+", "", repr(value))


def outcome(function, args, kwargs):
    try:
        return shown(function(*args, **kwargs))
    except Exception as error:
        return type(error)


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@pytest.mark.parametrize("as_argument", [False, True])
def test_functions_that_behave_differently_never_share_a_key(cache, as_argument):
    source, kinds_of_outcome = random.Random(SEED), 0
    apply = cache.memoize(lambda function, args, kwargs: None)
    for _ in range(12 * EFFORT):
        seed, outcomes = source.random(), {}
        places = program(seed)[1]
        variants = [[(place, source.randint(1, 30))] for place in places]
        variants += [[], *(a + b for a, b in zip(variants, variants[1::4], strict=False))]
        for text in {program(seed, changes)[0] for changes in variants}:
            function = load(text)
            key = cache.memoize(function).cache_key
            for args, kwargs in CALLS:
                try:
                    found = apply.cache_key(function, args, kwargs) if as_argument else None
                    found = found or key(*args, **kwargs)
                except TypeError:
                    assert outcome(function, args, kwargs) is TypeError, text
                    continue
                behaviour = outcome(load(text) if "lru_cache" in text else function, args, kwargs)
                first = outcomes.setdefault(found, (behaviour, text, args, kwargs))
                assert behaviour == first[0], "\n".join(map(str, [*first[1:], text, args, kwargs]))
        kinds_of_outcome += len({repr(it[0]) for it in outcomes.values()})
    assert kinds_of_outcome > 50 * EFFORT


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
def test_comments_docstrings_lines_and_files_change_no_key(cache):
    apply = cache.memoize(lambda function: None)
    for seed in range(SEED, SEED + 60 * EFFORT):
        noted = program(seed, doc="'A docstring.'", comment="# A comment.\n\n        ")[0]
        functions = load(program(seed)[0]), load("\n\n" + noted, "/moved/project.py")
        assert len({apply.cache_key(it) for it in functions}) == 1, noted


Pair = collections.namedtuple("Pair", "first second")
Box = dataclasses.make_dataclass("Box", ["content"])


class Plain:
    def __init__(self, content):
        self.content = content


def described(value):
    if type(value) in (Box, Plain):
        return type(value), described(value.content)
    return (Pair, *map(described, value)) if type(value) is Pair else exactly(value)


alike = nested(st.sampled_from([0, 1, True, 1.0, "", "1", b"1", None, "a" * 2000, b"a" * 2000]))
held = st.recursive(
    values | alike,
    lambda inner: st.builds(Box, inner) | st.builds(Plain, inner) | st.builds(Pair, inner, inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    with ringcache.Cache(tmp_path_factory.mktemp("keys") / "cache") as cache:
        yield cache.memoize(lambda argument: None).cache_key


@given(st.lists(held))
def test_arguments_have_one_key_just_if_nothing_tells_them_apart(key, arguments):
    keys, exact = list(map(key, arguments)), list(map(described, arguments))
    assert len(set(keys)) == len(set(zip(keys, exact, strict=True)))
    # A NaN has bits that its repr does not show.
    if "nan" not in repr(exact):
        assert len(set(keys)) == len(set(exact))


@given(st.lists(st.integers() | st.text() | st.frozensets(st.integers(0, 64))), st.randoms())
def test_the_order_in_which_a_set_was_filled_changes_no_key(key, items, source):
    assert key(set(items)) == key(set(source.sample(items, len(items))))
