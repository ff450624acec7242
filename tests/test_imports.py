"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib
import re
import tomllib
from collections import Counter
from pathlib import Path

import sympim_mpi

PACKAGE = Path(sympim_mpi.__file__).parent
TABLE = (Path(__file__).parents[1] / "docs/architecture.md").read_text().partition("| Package | Job |")[2]
# A part may import from those before it, and from itself.
ORDER = [
    part for row in TABLE.partition("\n\n")[0].splitlines()[1:] for part in re.findall(r"`(\w+)/`", row.split("|")[1])
]
ORDER += ["__init__", "__main__"]


def imports():
    for path in sorted(PACKAGE.rglob("*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path}: imports are absolute"
                modules = [f"{node.module}.{name.name}" for name in node.names]
            else:
                modules = [name.name for name in node.names] if isinstance(node, ast.Import) else []
            for module in modules:
                yield path.relative_to(PACKAGE), part, module.split(".")


def test_each_part_imports_only_from_those_before_it():
    def is_backwards(part, module):
        if len(module) == 1:  # the package itself, for its version
            return part != "cli"
        return ORDER.index(module[1]) > ORDER.index(part)

    backwards = {
        f"{path} imports {'.'.join(module[:2])}"
        for path, part, module in imports()
        if module[0] == "sympim_mpi" and is_backwards(part, module)
    }
    assert sorted(backwards) == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checkers."""

    def file_of(names):
        for candidate in (Path(*names[1:]).with_suffix(".py"), Path(*names[1:], "__init__.py")):
            if candidate in files:
                return candidate
        return file_of(names[:-1]) if len(names) > 2 else Path("__init__.py")

    files = {path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")}
    graph = graphlib.TopologicalSorter()
    for path, _, module in imports():
        if module[0] == "sympim_mpi" and len(module) > 1:
            graph.add(path, file_of(module))
    assert len(list(graph.static_order())) > 100  # raises CycleError, which lists the circle


def test_numba_is_bounded_above():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert "<" in next(requirement for requirement in project["dependencies"] if requirement.startswith("numba"))


def test_one_module_talks_to_mpi_and_one_folder_extends_numba():
    assert {path.as_posix() for path, _, module in imports() if module[0] == "mpi4py"} == {"base/parallel.py"}
    users = {path.parent.as_posix() for path, part, module in imports() if module[0] in ("numba", "llvmlite")}
    assert users - {"cli"} == {"kernel/compiler"}


def test_no_two_classes_share_a_name():
    names = Counter(
        name for path in PACKAGE.rglob("*.py") for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)
    )
    assert not [name for name, count in names.items() if count > 1]
