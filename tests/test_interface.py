"""A program that works with one release works with the next. Nothing leaves `interface.json`."""

import inspect
import json
import re
from importlib.resources import files
from pathlib import Path

import public
import pytest

import smss_jax as smss
from smss_jax.model.families import FAMILIES

PINNED = json.loads(Path(__file__).with_name("interface.json").read_text("utf-8"))
NAMES = public.names()


def lacking(wanted, present):
    facts = {(name, fact) for name, own in present.items() for fact in (None, *own)}
    return [
        (k, fact) for k, own in wanted.items() for fact in (None, *own) if (k, fact) not in facts
    ]


def test_nothing_that_was_released_has_changed():
    assert lacking(PINNED, public.interface()) == []


def test_all_that_is_public_is_pinned():
    assert lacking(public.interface(), PINNED) == [], "Add these to interface.json."


def test_a_changed_default_would_be_found(monkeypatch):
    monkeypatch.setitem(smss.fit.__kwdefaults__, "num_chains", 2)
    assert lacking(PINNED, public.interface()) == [("fit", "num_chains = 4 (keyword-only)")]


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
    choices = {
        fact.split()[1] for fact in PINNED["smss-jax search"] if re.match(r"--family \w", fact)
    }
    assert choices == {name for family in FAMILIES for name in family.names}
