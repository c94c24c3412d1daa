import inspect

import pytest

import geosgpl
import geosgpl.dask
from geosgpl._cli import arguments
from geosgpl._models import registry
from geosgpl._options import COMMON, SPECS, DiagnoseOptions, FitOptions, ScanOptions
from geosgpl.qgis._bundle import _dialog


def test_every_entrance_has_the_tables_options(town):
    assert set(FitOptions.__annotations__) == set(SPECS)
    assert set(ScanOptions.__annotations__) == {*registry.lookup("pairs").options, *COMMON} - {
        "resolution",
        "cluster_resolution",
        "cluster",
        "cov_type",
        "cutoff",
        "kernel",
    }
    for function, names in (
        (town.sgpl.fit, SPECS),
        (geosgpl.qgis.fit, SPECS),
        (geosgpl.dask._accessor.Accessor.fit, SPECS),
        (town.sgpl.diagnose, DiagnoseOptions.__annotations__),
        (town.sgpl.scan, ScanOptions.__annotations__),
    ):
        parameters = inspect.signature(function).parameters
        assert parameters.keys() >= set(names)
        assert all(p.kind != p.VAR_KEYWORD for p in parameters.values())
    assert all(SPECS[name].help in town.sgpl.fit.__doc__ for name in SPECS)
    flags = arguments.build()._subparsers._group_actions[0].choices["fit"].format_help()
    plain = {name for name, spec in SPECS.items() if spec.kind}
    assert all(f"--{name.replace('_', '-')} " in flags for name in plain)
    assert set(_dialog()["options"]) == plain
    assert set(SPECS) == {
        *COMMON,
        *(name for method in registry.names() for name in registry.lookup(method).options),
    }


def test_the_defaults_in_the_signature_are_the_real_ones(town, method):
    defaults = {name: p.default for name, p in inspect.signature(town.sgpl.fit).parameters.items()}
    given = {name: defaults[name] for name in COMMON + registry.lookup(method).options}
    assert (
        town.sgpl.fit("y ~ x", method=method, **given).to_dict()
        == town.sgpl.fit("y ~ x", method=method).to_dict()
    )


@pytest.mark.parametrize("module", [geosgpl, geosgpl.datasets, geosgpl.dask, geosgpl.qgis])
def test_dir_lists_the_public_names_alone(module):
    assert dir(module) == sorted(module.__all__)
    assert all(hasattr(module, name) for name in dir(module))
