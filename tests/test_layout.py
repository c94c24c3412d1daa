import ast
import graphlib
import re
from pathlib import Path

import geosgpl
from geosgpl._core import registry

STEPS = [
    {"_errors", "_advice", "_memory", "_checks", "_options", "_progress", "_threads", "_types", "_binding", "_version"},
    {"_prepare", "_files", "datasets"},
    {"_spatial"},
    {"_estimators", "_inference"},
    {"_core", "_simulate"},
    {"_pictures"},
    {"_reports"},
    {"_analyses"},
    {"_results"},
    {"_methods"},
    {"_accessor", "_cli", "dask", "qgis", "__init__", "__main__"},
]
ADAPTERS = {"formulaic": "formula.py", "h3ronpy": "grid.py", "spreg": "peers.py"}


def test_data_flows_one_way():
    package, step = Path(geosgpl.__file__).parent, {name: i for i, names in enumerate(STEPS) for name in names}
    for file in package.rglob("*.py"):
        parts = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None)
                for name in {n.split(".")[0] for n in ([module] if module else [a.name for a in node.names])}:
                    assert ADAPTERS.get(name, file.name) == file.name, (file, name)
                    if getattr(node, "level", 0) == len(parts):
                        assert step[name] <= step[parts[0]], (file, name)


def test_nothing_tests_a_methods_name():
    for file in Path(geosgpl.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare) and re.search(r"method|\.name\b", ast.unparse(node)):
                texts = {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)}
                assert not texts & set(registry.NAMES), (file, node.lineno)


def test_no_modules_import_each_other():
    package, graph = Path(geosgpl.__file__).parent, {}
    for file in package.rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        guarded = [n for n in tree.body if isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING"]
        graph[file] = set()
        for node in (inner for top in tree.body if top not in guarded for inner in ast.walk(top)):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                graph[file] |= {base.with_suffix(".py"), *(base / f"{name.name}.py" for name in node.names)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100
