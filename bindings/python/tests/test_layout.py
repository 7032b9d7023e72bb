"""The package's files import in one direction."""

import ast
import graphlib
from pathlib import Path

import pytest

import ringcache


def imported_names(source: str, package: list[str]) -> set[str]:
    """The dotted names of all that a file of `package` imports, in functions and for types too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            module = [node.module] if node.module else []
            names.update(".".join([*start, *module, alias.name]) for alias in node.names)
    return names


def check_for_circles(root: Path) -> None:
    imports = {}
    for file in [*root.rglob("*.py"), *root.rglob("*.pyi")]:
        package = list(file.parent.relative_to(root.parent).parts)
        module = ".".join([*package, file.stem]).removesuffix(".__init__")
        imports[module] = imported_names(file.read_text(), package)
    # A name that is no module stands for the module that it comes from.
    graph = {
        module: {name if name in imports else name.rpartition(".")[0] for name in names}
        for module, names in imports.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


def test_no_files_import_each_other_in_a_circle():
    check_for_circles(Path(ringcache.__file__).parent)


@pytest.mark.parametrize(
    "source",
    [
        "def later():\n    from .. import upper",
        "if TYPE_CHECKING:\n    from ..upper import Name",
        "import package.upper",
    ],
)
def test_a_circle_is_found_however_it_is_written(tmp_path, source):
    (tmp_path / "package/lower").mkdir(parents=True)
    (tmp_path / "package/upper.py").write_text("from .lower import Name")
    (tmp_path / "package/lower/__init__.py").write_text(source)
    with pytest.raises(graphlib.CycleError):
        check_for_circles(tmp_path / "package")


def test_memoize_and_inspect_are_imported_only_when_needed(run):
    loaded = "print({'inspect', 'ringcache._memoize'} & (sys.modules.keys() - at_start))"
    assert run(loaded, before="import sys\nat_start = set(sys.modules)") == "set()"
