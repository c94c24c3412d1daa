"""Python, the command line and the QGIS dialog must all offer the options of the one table."""

import inspect

import pytest

import geosgpl
import geosgpl.dask
from geosgpl._cli import arguments
from geosgpl._models import registry
from geosgpl._option_help import ENTRIES
from geosgpl._options import COMMON, SPECS, DiagnoseOptions, FitOptions, ScanOptions
from geosgpl.qgis._bundle import _dialog

NOT_ONLY_FOR_PYTHON = {name for name, spec in SPECS.items() if spec.kind}


def test_the_typed_options_of_fit_are_the_tables():
    assert set(FitOptions.__annotations__) == set(SPECS)


def test_scan_has_the_options_of_pairs_apart_from_the_resolution_and_standard_errors():
    of_pairs = {*registry.lookup("pairs").options, *COMMON}
    left_out = {"resolution", "cluster_resolution", "cluster", "cov_type", "cutoff", "kernel"}
    assert set(ScanOptions.__annotations__) == of_pairs - left_out


def test_every_option_belongs_to_some_method():
    taken = set(COMMON)
    for method in registry.METHODS:
        taken.update(method.options)
    assert taken == set(SPECS)


def test_every_signature_spells_out_its_options(town):
    for function, names in (
        (town.sgpl.fit, SPECS),
        (geosgpl.qgis.fit, SPECS),
        (geosgpl.dask._accessor.Accessor.fit, SPECS),
        (town.sgpl.diagnose, DiagnoseOptions.__annotations__),
        (town.sgpl.scan, ScanOptions.__annotations__),
    ):
        parameters = inspect.signature(function).parameters
        assert parameters.keys() >= set(names)
        kinds = {parameter.kind for parameter in parameters.values()}
        assert inspect.Parameter.VAR_KEYWORD not in kinds


@pytest.mark.parametrize("name", SPECS)
def test_help_describes_each_option(town, name):
    assert f"\n{name} : " in town.sgpl.fit.__doc__
    assert SPECS[name].help in town.sgpl.fit.__doc__
    assert list(ENTRIES[name].methods) == registry.owners(name)
    for choice in SPECS[name].choices:
        assert f'"{choice}"' in ENTRIES[name].type


def test_help_describes_each_method(town):
    for name in registry.names():
        assert f'- "{name}": ' in town.sgpl.fit.__doc__


def test_the_command_line_has_a_flag_for_each_option():
    commands = arguments.build()._subparsers._group_actions[0].choices
    usage = commands["fit"].format_help()
    for name in NOT_ONLY_FOR_PYTHON:
        assert f"--{name.replace('_', '-')} " in usage


def test_the_dialog_has_a_field_for_each_option():
    assert set(_dialog()["options"]) == NOT_ONLY_FOR_PYTHON


def test_the_defaults_in_the_signature_are_the_real_ones(town, method):
    parameters = inspect.signature(town.sgpl.fit).parameters
    names = COMMON + registry.lookup(method).options
    defaults = {name: parameters[name].default for name in names}
    spelt_out = town.sgpl.fit("y ~ x", method=method, **defaults)
    left_out = town.sgpl.fit("y ~ x", method=method)
    assert spelt_out.to_dict() == left_out.to_dict()


@pytest.mark.parametrize("module", [geosgpl, geosgpl.datasets, geosgpl.dask, geosgpl.qgis])
def test_dir_lists_the_public_names_alone(module):
    assert dir(module) == sorted(module.__all__)
    for name in dir(module):
        assert hasattr(module, name)
