"""The parameters that a call's arguments are bound to."""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from inspect import Parameter, Signature
from types import FunctionType, MethodType
from typing import Any

from .._values import objects
from . import bytecode, naming

Function = Callable[..., Any]

_ANY_ARGUMENTS = Signature(
    [Parameter("args", Parameter.VAR_POSITIONAL), Parameter("kwargs", Parameter.VAR_KEYWORD)]
)


def receiver(function: Function) -> Function:
    """The outermost function that can see how the arguments were passed.

    A wrapper's `__wrapped__` is not enough to go by, since it may add arguments or change them.
    """
    while _passes_arguments_on(function):
        function = naming.wrapped(function)
    return function


def signature(function: Any) -> Signature:
    """That of its receiver."""
    if type(function) is MethodType:
        return _own_signature(MethodType(_bare(receiver(function.__func__)), function.__self__))
    return _own_signature(_bare(receiver(function)))


def require_names(innermost: Function, outer: Signature, names: Iterable[str]) -> None:
    declared = signature(innermost).parameters
    unknown = [it for it in names if it not in declared and it not in outer.parameters]
    if unknown and all(it.kind is not it.VAR_KEYWORD for it in declared.values()):
        raise ValueError(
            f"`ignore` names {unknown[0]!r}, but the function's parameters are {list(declared)}"
        )


def misfit(
    label: str, function: Function, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> TypeError:
    """The error for arguments that cannot be bound."""
    cause = "got arguments that do not fit its parameters"
    try:
        signature(function).bind(*args, **kwargs)
    except TypeError as error:
        cause = str(error)
    return TypeError(f"{label}() {cause}")


def _bare(function: Any) -> Any:
    """A copy with no annotations, and no `__signature__` that is another function's."""
    if type(function) is not FunctionType:
        return function
    bare = FunctionType(function.__code__, {}, None, function.__defaults__, function.__closure__)
    bare.__kwdefaults__ = function.__kwdefaults__
    return bare


def _own_signature(function: Function) -> Signature:
    with contextlib.suppress(Exception):
        return inspect.signature(function, follow_wrapped=False)
    return _ANY_ARGUMENTS


def _passes_arguments_on(wrapper: Any) -> bool:
    """Whether all that it does with its arguments is `wrapped(*args, **kwargs)`."""
    if (inner := naming.wrapped(wrapper)) is None:
        return False
    if naming.keys_of(wrapper) is not None or naming.is_lru_cache(wrapper):
        return True
    if type(wrapper) is not FunctionType:
        return False
    parameters = _own_signature(_bare(wrapper)).parameters
    if [it.kind for it in parameters.values()] != [Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD]:
        return False
    args, kwargs = parameters
    callees = [name for name, cell in objects.cells(wrapper) if objects.held(cell) is inner]
    steps = [it[:2] for it in bytecode.read(wrapper.__code__).steps if it.operation != "PUSH_NULL"]
    passing = [("LOAD_FAST", args), ("BUILD_MAP", 0), ("LOAD_FAST", kwargs), ("DICT_MERGE", 1)]
    calls = sum(
        operation == "LOAD_DEREF"
        and name in callees
        and steps[n + 1 : n + 5] == passing
        and steps[n + 5][0] == "CALL_FUNCTION_EX"
        for n, (operation, name) in enumerate(steps)
    )
    uses = sum("_FAST" in operation and name in parameters for operation, name in steps)
    return calls > 0 and uses == 2 * calls
