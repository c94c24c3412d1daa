"""The rules of docs/contributing.md on which module may import which."""

import ast
import graphlib
import re
from pathlib import Path

import geosgpl
from geosgpl._models import registry

PACKAGE = Path(geosgpl.__file__).parent
# A module imports only from its own step and those before it. Every other private module at the
# top of the package is one of the basics, which come before all of these.
STEPS = [
    {"_data", "_io", "datasets"},
    {"_space"},
    {"_inference"},
    {"_core"},
    {"_models", "_simulate"},
    {"_output"},
    {"_analyses"},
    {"_results"},
    {"_accessor", "_cli", "dask", "qgis", "__init__", "__main__"},
]
ADAPTERS = {"formulaic": "parsing.py", "h3ronpy": "grid.py", "spreg": "peers.py"}


def step_of(file):
    top = file.relative_to(PACKAGE).with_suffix("").parts[0]
    if top == "_models" and file.name == "result.py":  # it extends Result
        top = "_results"
    return next((number for number, names in enumerate(STEPS) if top in names), -1)


def syntax():
    for file in PACKAGE.rglob("*.py"):
        yield file, ast.parse(file.read_text(encoding="utf-8"))


def imported_files(file, statements):
    """The package's files that these statements import."""
    for statement in statements:
        for node in ast.walk(statement):
            if not (isinstance(node, ast.ImportFrom) and node.level):
                continue
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [base.with_suffix(".py")]
            candidates += [base / f"{alias.name}.py" for alias in node.names]
            yield from (candidate for candidate in candidates if candidate.exists())


def test_imports_run_one_way():
    for file, tree in syntax():
        for imported in imported_files(file, tree.body):
            assert step_of(imported) <= step_of(file), (file, imported)


def test_no_modules_import_each_other():
    graph = {}
    for file, tree in syntax():
        at_run_time = [
            statement
            for statement in tree.body
            if not (
                isinstance(statement, ast.If) and ast.unparse(statement.test) == "TYPE_CHECKING"
            )
        ]
        graph[file] = set(imported_files(file, at_run_time))
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises on a cycle
    assert len(order) == len(graph)


def test_no_module_is_imported_by_a_string():
    """Only the top of the package does so, to load its public names lazily."""
    for file, tree in syntax():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
                own_module = re.match(r"f?'(\.|geosgpl)", ast.unparse(node.args[0]))
                assert not own_module or file == PACKAGE / "__init__.py", (file, node.lineno)


def test_each_adapted_library_has_one_module():
    for file, tree in syntax():
        for node in ast.walk(tree):
            modules = []
            if isinstance(node, ast.Import):
                modules = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules = [node.module]
            for module in modules:
                library = module.split(".")[0]
                assert ADAPTERS.get(library, file.name) == file.name, (file, library)


def test_nothing_tests_a_methods_name():
    for file, tree in syntax():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and re.search(r"method|\.name\b", ast.unparse(node)):
                texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not texts & set(registry.names()), (file, node.lineno)
