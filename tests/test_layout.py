import ast
from pathlib import Path

import geosgpl

STEPS = [
    {"_errors", "_advice", "_memory", "_options", "_progress", "_threads", "_binding", "_version", "datasets"},
    {"_prepare", "_files"},
    {"_spatial"},
    {"_estimators"},
    {"_methods", "_simulate"},
    {"_results"},
    {"_fitting", "_accessor", "_cli", "dask", "qgis", "__init__", "__main__"},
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
