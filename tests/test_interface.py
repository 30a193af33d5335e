"""What holds across all public names."""

import inspect
import re
from importlib.resources import files
from pathlib import Path

import public
import pytest

import smss_jax as smss
from smss_jax.cli.flags import MODEL
from smss_jax.model.families import FAMILIES

NAMES = public.names()


def test_every_name_has_an_example_and_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
    listed = set(re.findall(r"`(?:kernels\.|plots\.)?(\w+)", page))
    assert [name for name in NAMES if name.rpartition(".")[2] not in listed] == []
    assert [name for name, each in NAMES.items() if ">>> " not in (each.__doc__ or "")] == []
    assert files("smss_jax").joinpath("py.typed").is_file()


@pytest.mark.parametrize("entry_point", [smss.search, smss.tvp, smss.tvp_var, smss.cholesky_sv])
def test_entry_points_run_as_fit_does(entry_point):
    assert smss.fit.__kwdefaults__.items() <= entry_point.__kwdefaults__.items()


def test_an_interval_is_95_percent_everywhere():
    functions = [each for each in NAMES.values() if inspect.isfunction(each)]
    given = [inspect.signature(each).parameters.get("interval") for each in functions]
    assert {parameter.default for parameter in given if parameter} == {0.95}


def test_the_command_knows_every_family():
    choices = MODEL["family"]["choices"]
    assert set(choices) == {name for family in FAMILIES for name in family.names}
