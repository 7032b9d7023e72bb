"""What a script's source says of the names that copies of its definitions have.

A copy of a function has its qualified name. A copy of a class has only the last part.
"""

import ast
import collections
import warnings
from collections.abc import Container, Iterator

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_LOOPS = (ast.For, ast.While)
# A call of something whose name ends in one of these makes a class of the name that it is given.
_METACLASSES = ("type", "Meta", "Enum", "Flag")
_FACTORIES = ("namedtuple", "NamedTuple", "TypedDict", "_class", "_dataclass", "_model")
# A function with one of these decorators does not take the place of another of its name.
_ADDITIONS = {"overload", "setter", "deleter"}


class Source:
    def __init__(self, text: bytes) -> None:
        # The interpreter has already given the source's warnings.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text)
        self._classes: dict[str, list[str]] = {}
        self._functions: dict[str, list[list[str]]] = {}
        for name, qualified, node in _statements(tree, ""):
            if isinstance(node, _FUNCTIONS):
                decorators = list(map(_last_name, node.decorator_list))
                self._functions.setdefault(name, []).append(decorators)
            else:
                self._classes.setdefault(name, []).append(qualified)
        own_calls = {call: name for node in ast.walk(tree) for name, call in _own_calls(node)}
        if _makes_other_classes(tree, own_calls):
            spelt = collections.Counter(_spelt_names(tree))
            spelt.subtract(own_calls.values())
            for name in self._classes.keys() & +spelt:
                self._classes[name].append(name)

    def classes(self, name: str) -> list[str]:
        """The qualified names of all that a copy of a class with this name could be a copy of."""
        return self._classes.get(name, [])

    def functions(self, name: str) -> list[list[str]]:
        """For each definition of this name, the names of its decorators from the outermost."""
        return self._functions.get(name, [])


def _statements(parent: ast.AST, prefix: str) -> Iterator[tuple[str, str, ast.AST]]:
    """Each definition's name in a copy, and its qualified name. One in a loop comes twice."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.ClassDef):
            yield node.name, prefix + node.name, node
            yield from _statements(node, f"{prefix}{node.name}.")
        elif isinstance(node, _FUNCTIONS):
            if _ADDITIONS.isdisjoint(map(_last_name, node.decorator_list)):
                yield prefix + node.name, prefix + node.name, node
            yield from _statements(node, f"{prefix}{node.name}.<locals>.")
        elif made := [name for name, _ in _own_calls(node)]:
            # Anywhere but at the top, such a class cannot be found by its name.
            yield from [(name, name, node) for name in made] * (2 if prefix else 1)
        else:
            yield from list(_statements(node, prefix)) * (2 if isinstance(node, _LOOPS) else 1)


def _last_name(node: ast.AST) -> str:
    match node:
        case ast.Call(called):
            return _last_name(called)
        case ast.Name(name) | ast.Attribute(_, name):
            return name
    return ""


def _own_calls(node: ast.AST) -> list[tuple[str, ast.Call]]:
    """The calls with which a statement spells the name that it defines, as `namedtuple` needs."""
    match node:
        case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
            calls = [value]
        case ast.ClassDef(name, bases):
            calls = list(bases)
        case _:
            return []
    return [(name, it) for it in calls if isinstance(it, ast.Call) and _first_spelt(it) == name]


def _first_spelt(call: ast.Call) -> object:
    match [*call.args, *(it.value for it in call.keywords)]:
        case [ast.Constant(value), *_]:
            return value
    return None


def _makes_other_classes(tree: ast.AST, own_calls: Container[ast.Call]) -> bool:
    makers: tuple[str, ...] = _METACLASSES + _FACTORIES
    for node in ast.walk(tree):
        match node:
            case ast.alias(name, str(other)) if name.endswith(makers):
                makers += (other,)
            case ast.ClassDef(name, [*_, base]) if _last_name(base).endswith(_METACLASSES):
                makers += (name,)
    calls = (it for it in ast.walk(tree) if isinstance(it, ast.Call) and it not in own_calls)
    return any(len(it.args + it.keywords) > 1 and _last_name(it).endswith(makers) for it in calls)


def _spelt_names(tree: ast.AST) -> Iterator[str]:
    """Each string that a call or a list is given, and each name whose `__name__` is taken."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name(name), "__name__") | ast.keyword(
                _, ast.Constant(str(name))
            ):
                yield name
            case ast.Call(args=items) | ast.List(items) | ast.Tuple(items):
                yield from (str(it.value) for it in items if isinstance(it, ast.Constant))
