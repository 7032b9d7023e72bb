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
_READS_OF_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


class Step(NamedTuple):
    operation: str
    argument: Any
    instruction: dis.Instruction


class Code(NamedTuple):
    """A function's code, with that of the functions, classes and comprehensions inside it."""

    digest: bytes
    steps: list[Step]
    globals: list[str]
    attributes: list[str]
    assigned_globals: set[str]
    # Only variables that the function captures.
    assigned_variables: set[str]
    # The attributes that it updates in place, as in `Stats.calls += 1`.
    counters: set[str]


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

    counters = (
        attribute.argument
        for holder, copy, attribute in zip(steps, steps[1:], steps[2:], strict=False)
        if (holder.operation in ("LOAD_GLOBAL", "LOAD_DEREF") or holder[:2] == ("LOAD_FAST", "cls"))
        and copy.operation in ("COPY", "DUP_TOP")
        and attribute.operation == "LOAD_ATTR"
    )
    variables = named_by("STORE_DEREF").union(*(it.assigned_variables for it in inner))
    return Code(
        digest(_behaviour(code, steps), _take_constant_apart),
        steps,
        sorted(named_by(*_READS_OF_GLOBALS).union(*(it.globals for it in inner))),
        sorted(named_by(*_READS_OF_ATTRIBUTES).union(*(it.attributes for it in inner))),
        named_by("STORE_GLOBAL").union(*(it.assigned_globals for it in inner)),
        variables.intersection(code.co_freevars),
        set(counters).union(*(it.counters for it in inner)),
    )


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
