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


def defines_once(qualified_name: str) -> bool:
    """False also if the source cannot be read."""
    return qualified_name in _single_definitions(path("__main__"))


@functools.cache
def _single_definitions(script: str | None) -> set[str]:
    if script is None:
        return set()
    try:
        with open(script, "rb") as source:
            tree = ast.parse(source.read())
    except (OSError, SyntaxError, ValueError):
        return set()
    defined = collections.Counter(_definitions(tree, ""))
    # A call can make a class of any name that it is given. `Pair = namedtuple("Pair", ...)` spells
    # its own name once.
    spelt = collections.Counter(_spelt_names(tree))
    spelt.subtract(filter(None, map(_made_name, ast.walk(tree))))
    return {name for name, count in defined.items() if count == 1 and spelt[name] <= 0}


def _definitions(parent: ast.AST, prefix: str) -> Iterator[str]:
    """The qualified name of each definition outside a function. One in a loop comes twice."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, (ast.ClassDef, *_FUNCTIONS)):
            yield prefix + node.name
            if isinstance(node, ast.ClassDef):
                yield from _definitions(node, f"{prefix}{node.name}.")
        elif name := _made_name(node):
            # Such a class never has a qualified name, so in another class it is only a rival.
            yield from [name] * (2 if prefix else 1)
        else:
            yield from list(_definitions(node, prefix)) * (2 if isinstance(node, _LOOPS) else 1)


def _made_name(node: ast.AST) -> str | None:
    match node:
        case ast.Assign([ast.Name(name)], ast.Call(args=[ast.Constant(spelt), *_])) if (
            spelt == name
        ):
            return name
    return None


def _spelt_names(node: ast.AST) -> Iterator[str]:
    """Each string outside an annotation, and each name whose `__name__` is taken."""
    match node:
        case ast.Constant(str(name)) | ast.Attribute(ast.Name(name), "__name__"):
            yield name
    annotations = (getattr(node, "annotation", None), getattr(node, "returns", None))
    for child in ast.iter_child_nodes(node):
        if child not in annotations:
            yield from _spelt_names(child)
