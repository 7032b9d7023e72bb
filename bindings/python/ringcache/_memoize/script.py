"""The script that this process runs, or that it works for as one of joblib's workers.

Such a worker does not run the script. It gets copies of the script's definitions, and cannot look
them up by name. So it reads in the script's source which names have a single definition.
"""

import ast
import collections
import functools
import os
import sys
from collections.abc import Iterator

# Every script is `__main__` to itself, and `__mp_main__` to the workers that it spawns.
MODULES = ("__main__", "__mp_main__")

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_LOOPS = (ast.For, ast.While)


def path(module: str) -> str | None:
    """None for a notebook or a prompt."""
    script = _parents_script() if is_joblib_worker() else _own_script(module)
    return os.path.realpath(script) if script else None


def is_joblib_worker() -> bool:
    spec = getattr(sys.modules.get("__main__"), "__spec__", None)
    return spec is not None and spec.name.endswith(".popen_loky_posix")


def _own_script(module: str) -> str | None:
    script: str | None = getattr(sys.modules.get(module), "__file__", None)
    return None if script == "<stdin>" else script


def _parents_script() -> str | None:
    # The worker is given its parent's arguments and first directory.
    script = os.path.join(sys.modules["multiprocessing.process"].ORIGINAL_DIR or "", sys.argv[0])
    if os.path.basename(script) in ("ipykernel_launcher.py", "ipython", "ipython3"):
        return None
    candidates = [script, os.path.join(script, "__main__.py")] if sys.argv[0] else []
    return next(filter(os.path.isfile, candidates), None)


def defines_once(name: str) -> bool:
    """Whether a copy with this name can be of one thing only. False if the source is not there."""
    found = _definitions().get(name, [])
    return len(found) == 1 and "<" not in found[0]


def qualified_name(class_name: str) -> str:
    """A copy of a class has lost the first parts of its name. The source may tell them."""
    names = set(_definitions().get(class_name, ()))
    return names.pop() if len(names) == 1 else class_name


@functools.cache
def _definitions() -> dict[str, list[str]]:
    """For each name that a copy may have, the qualified names of all that it could be a copy of."""
    try:
        with open(path("__main__") or "", "rb") as source:
            tree = ast.parse(source.read())
    except (OSError, SyntaxError, ValueError):
        return {}
    found = collections.defaultdict(list)
    for name, qualified in _statements(tree, ""):
        found[name].append(qualified)
    # A call can make a class of any name that it is given. `Pair = namedtuple("Pair", ...)` spells
    # its own name once.
    spelt = collections.Counter(_spelt_names(tree))
    spelt.subtract(filter(None, map(_made_name, ast.walk(tree))))
    functions = {node.name for node in ast.walk(tree) if isinstance(node, _FUNCTIONS)}
    for name in (found.keys() & +spelt) - functions:
        found[name].append(name)
    return dict(found)


def _statements(parent: ast.AST, prefix: str) -> Iterator[tuple[str, str]]:
    """Each definition's name in a copy, and its qualified name. One in a loop comes twice."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.ClassDef):
            yield node.name, prefix + node.name
            yield from _statements(node, f"{prefix}{node.name}.")
        elif isinstance(node, _FUNCTIONS):
            yield prefix + node.name, prefix + node.name
            yield from _statements(node, f"{prefix}{node.name}.<locals>.")
        elif name := _made_name(node):
            # Anywhere but at the top, such a class cannot be found by its name.
            yield from [(name, name)] * (2 if prefix else 1)
        else:
            yield from list(_statements(node, prefix)) * (2 if isinstance(node, _LOOPS) else 1)


def _made_name(node: ast.AST) -> str | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(args=[ast.Constant(spelt), *_])) if (
            spelt == name
        ):
            return name
    return None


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
