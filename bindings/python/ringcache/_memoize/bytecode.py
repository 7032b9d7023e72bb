"""What a function's code does and names, without its lines, comments, docstrings or file."""

import bisect
import dis
import functools
import inspect
import marshal
import re
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from .._native import digest
from .._values import standard

# The other flags say where the code stands, or that it has a docstring.
_FLAGS = (
    inspect.CO_VARARGS
    | inspect.CO_VARKEYWORDS
    | inspect.CO_GENERATOR
    | inspect.CO_COROUTINE
    | inspect.CO_ITERABLE_COROUTINE
    | inspect.CO_ASYNC_GENERATOR
)
_FILLERS = ("NOP", "NOT_TAKEN", "EXTENDED_ARG")
# The compiler joins two steps on locals, as in STORE_FAST_LOAD_FAST, if they are on one line.
_STEP_ON_A_LOCAL = re.compile("(?:LOAD|STORE)_FAST")
_READS_OF_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_READS_OF_VARIABLES = ("LOAD_GLOBAL", "LOAD_DEREF")
_READS_OF_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_ADDERS = ("add", "append", "appendleft", "extend", "insert", "setdefault", "update")


class Step(NamedTuple):
    operation: str
    argument: Any
    instruction: dis.Instruction


class Code(NamedTuple):
    """A function's code, with that of the functions, classes and comprehensions inside it."""

    digest: bytes
    steps: list[Step]
    globals: set[str]
    attributes: set[str]
    # The globals and captured variables that it assigns, or whose items it changes.
    changed: set[str]
    assigned_attributes: set[str]
    # What it updates in place, as in `Stats.calls += 1`: the holder's variable and the attribute.
    # A method's own object or class has the variable "".
    counters: set[tuple[str, str]]


def read(code: CodeType) -> Code:
    # Code objects that differ can compare equal, so they cannot be a cache's keys themselves.
    return _read_marshalled(marshal.dumps(code))


@functools.lru_cache(maxsize=1024)
def _read_marshalled(marshalled: bytes) -> Code:
    code = marshal.loads(marshalled)
    steps = list(_steps(code))
    inner = [read(it) for it in code.co_consts if isinstance(it, CodeType)]

    def named_by(*operations: str) -> set[str]:
        return {step.argument for step in steps if step.operation in operations}

    def with_inner(names: set[Any], field: str) -> set[Any]:
        return names.union(*(getattr(it, field) for it in inner))

    # `frame.query("size > @LIMIT")` reads a variable too.
    texts = (it for it in code.co_consts if type(it) is str and "query" in code.co_names)
    in_queries = {name for text in texts for name in re.findall(r"@(\w+)", text)}
    changed = named_by("STORE_GLOBAL", "STORE_DEREF") | set(_changed_containers(steps))
    return Code(
        digest(_behaviour(code, steps), _take_constant_apart),
        steps,
        with_inner(named_by(*_READS_OF_GLOBALS) | in_queries, "globals"),
        with_inner(named_by(*_READS_OF_ATTRIBUTES), "attributes"),
        with_inner(changed, "changed") - set(code.co_cellvars),
        with_inner(named_by("STORE_ATTR"), "assigned_attributes"),
        with_inner(set(_counters(steps)), "counters"),
    )


def _changed_containers(steps: list[Step]) -> Iterator[str]:
    """The variables in `runs.append(1)`, `seen[key] = 1` and `usage["tokens"] += 1`."""
    for variable, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if variable.operation in _READS_OF_VARIABLES:
            adds = second.operation in _READS_OF_ATTRIBUTES and second.argument in _ADDERS
            is_item = third.operation in ("STORE_SUBSCR", "DUP_TOP_TWO") or third[:2] == ("COPY", 2)
            is_key = second.operation.startswith("LOAD_") and second.operation != "LOAD_ATTR"
            if adds or (is_key and is_item):
                yield variable.argument


def _counters(steps: list[Step]) -> Iterator[tuple[str, str]]:
    for holder, copy, attribute in zip(steps, steps[1:], steps[2:], strict=False):
        is_copy = copy.operation == "DUP_TOP" or copy[:2] == ("COPY", 1)
        if is_copy and attribute.operation == "LOAD_ATTR":
            is_variable = holder.operation in _READS_OF_VARIABLES
            yield holder.argument if is_variable else "", attribute.argument


def _steps(code: CodeType) -> Iterator[Step]:
    instructions = [it for it in dis.get_instructions(code) if it.opname not in _FILLERS]
    for it, following in zip(instructions, [*instructions[1:], None], strict=True):
        is_constant = it.opcode in dis.hasconst or it.opname == "LOAD_SMALL_INT"
        if _stores_note(it) or (is_constant and _stores_note(following)):
            continue
        if isinstance(it.argval, tuple) and "_FAST" in it.opname:
            for operation, name in zip(_STEP_ON_A_LOCAL.findall(it.opname), it.argval, strict=True):
                yield Step(operation, name, it)
        elif it.opcode in dis.hasconst:
            yield Step(it.opname, code.co_consts[it.arg or 0], it)
        elif it.opcode in (*dis.hasname, *dis.haslocal, *dis.hasfree):
            yield Step(it.opname.removesuffix("_BORROW"), it.argval, it)
        else:
            yield Step(it.opname, it.arg, it)


def _stores_note(it: dis.Instruction | None) -> bool:
    """The body of a class assigns its own docstring and the number of its line."""
    return (
        it is not None and it.opname == "STORE_NAME" and it.argval in ("__doc__", "__firstlineno__")
    )


def _behaviour(code: CodeType, steps: list[Step]) -> list[object]:
    offsets = [step.instruction.offset for step in steps]
    position = functools.partial(bisect.bisect_left, offsets)

    def argument(step: Step) -> object:
        it = step.instruction
        if it.opcode in dis.hasjrel or it.opcode in dis.hasjabs:
            return position(it.argval)
        # The text shows the flags that share a number with the name.
        return it.argrepr if it.opcode in dis.hasname else step.argument

    # Before Python 3.11 the instructions say what a `try` covers.
    handlers = [
        (position(it.start), position(it.end), position(it.target), it.depth, it.lasti)
        for it in getattr(dis.Bytecode(code), "exception_entries", ())
    ]
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    return [
        *(sys.implementation.cache_tag, code.co_name, code.co_flags & _FLAGS),
        *(counts, code.co_varnames, code.co_cellvars),
        [(step.operation, argument(step)) for step in steps],
        [it for it in handlers if it[0] < it[1]],
    ]


def _take_constant_apart(constant: object) -> list[Any]:
    if isinstance(constant, CodeType):
        return ["code", read(constant).digest]
    return standard.take_apart(constant) or ["literal", repr(constant)]
