"""What a script's source says of the names that copies of its definitions have.

A copy of a function has its qualified name. A copy of a class has only the last part.
"""

import ast
import collections
import warnings
from collections.abc import Iterator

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
        self._definitions: dict[str, list[str]] = {}
        self._decorators: dict[str, list[str]] = {}
        for name, qualified, node in _statements(tree, ""):
            self._definitions.setdefault(name, []).append(qualified)
            if isinstance(node, _FUNCTIONS):
                self._decorators[name] = list(map(_last_name, node.decorator_list))
        if _makes_classes(tree):
            # `Pair = namedtuple("Pair", ...)` spells its own name once.
            spelt = collections.Counter(_spelt_names(tree))
            spelt.subtract(filter(None, map(_made_name, ast.walk(tree))))
            for name in (self._definitions.keys() & +spelt) - self._decorators.keys():
                self._definitions[name].append(name)

    def definitions(self, name: str) -> list[str]:
        """The qualified names of all that a copy with this name could be a copy of."""
        return self._definitions.get(name, [])

    def defines_once(self, name: str) -> bool:
        found = self.definitions(name)
        return len(found) == 1 and "<" not in found[0]

    def decorators(self, function: str) -> list[str]:
        """Their names, from the outermost."""
        return self._decorators.get(function, [])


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
        elif name := _made_name(node):
            # Anywhere but at the top, such a class cannot be found by its name.
            yield from [(name, name, node)] * (2 if prefix else 1)
        else:
            yield from list(_statements(node, prefix)) * (2 if isinstance(node, _LOOPS) else 1)


def _last_name(node: ast.AST) -> str:
    match node:
        case ast.Call(called):
            return _last_name(called)
        case ast.Name(name) | ast.Attribute(_, name):
            return name
    return ""


def _made_name(node: ast.AST) -> str | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(args=[ast.Constant(spelt), *_])) if (
            spelt == name
        ):
            return name
    return None


def _makes_classes(tree: ast.AST) -> bool:
    """Whether a call may make a class that is not assigned to its own name."""
    makers: tuple[str, ...] = _METACLASSES + _FACTORIES
    assigned = set()
    for node in ast.walk(tree):
        match node:
            case ast.alias(name, str(other)) if name.endswith(makers):
                makers += (other,)
            case ast.ClassDef(name, [*_, base]) if _last_name(base).endswith(_METACLASSES):
                makers += (name,)
            case ast.Assign(_, call) if _made_name(node):
                assigned.add(call)
    calls = (it for it in ast.walk(tree) if isinstance(it, ast.Call) and it not in assigned)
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
