"""An entry point's signature and the descriptions of its model and its run cannot drift apart."""

import inspect
from dataclasses import MISSING, fields

import numpy as np
import pytest

import smss_jax as smss
from smss_jax.api.search import search_request

RUN = {"num_warmup": 11, "num_samples": 12, "num_chains": 13, "seed": 14, "precision": 0.15}
CHECKED = RUN | {"Y": [[0.0], [1.0], [2.0]], "lags": 2}
"""Values for the arguments that are checked before a request is made. Any other takes its name."""

NOT_IN_SIGNATURE = {
    smss.search: {"edition": 3},
    smss.search_panel: {"edition": 3},
    smss.tvp: {"edition": 3},
    smss.tvp_var: {"edition": 3, "row": 0},
    smss.cholesky_sv: {"edition": 3, "row": 0, "lags": 0, "volatility": True},
}
"""For each entry point, the fields of its model's description that it sets itself."""

each_entry_point = pytest.mark.parametrize("entry_point", NOT_IN_SIGNATURE)


class Requested(Exception):
    pass


@pytest.fixture
def described(monkeypatch):
    """Call an entry point as far as its request, and return the descriptions of model and run."""

    def stop(_, arguments, options):
        raise Requested(arguments, options)

    def call(entry_point, /, *args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setitem(entry_point.__globals__, "Request", stop)
            with pytest.raises(Requested) as stopped:
                entry_point(*args, **kwargs)
        return stopped.value.args

    return call


def distinct_values(names):
    # A client says where to run, and is no part of what a result keeps.
    return {name: CHECKED.get(name, name) for name in names if name != "client"}


@each_entry_point
def test_every_argument_reaches_its_field_and_every_field_has_an_argument(entry_point, described):
    given = distinct_values(inspect.signature(entry_point).parameters)
    arguments, options = described(entry_point, **given)
    of_run = {name: value for name, value in vars(options).items() if name in given}
    assert arguments.by_name().keys().isdisjoint(vars(options))
    assert arguments.by_name() | of_run == given | NOT_IN_SIGNATURE[entry_point]


def test_every_argument_of_fit_reaches_its_field(described):
    given = distinct_values(smss.fit.__kwdefaults__)
    arguments, options = described(smss.fit, print, 1, 2, scale=3, **given)
    assert arguments.by_name() == {"model": print, "args": (1, 2), "kwargs": {"scale": 3}}
    assert given.items() <= vars(options).items()


@each_entry_point
def test_a_signature_has_the_defaults_of_its_descriptions(entry_point, described):
    parameters = inspect.signature(entry_point).parameters
    arguments, options = described(entry_point, **distinct_values(parameters))
    for field in (*fields(arguments), *fields(options)):
        if parameter := parameters.get(field.name):
            default = parameter.empty if field.default is MISSING else field.default
            assert repr(parameter.default) == repr(default), field.name


@pytest.mark.parametrize("names", [["y"], list(inspect.signature(smss.search).parameters)])
def test_a_request_from_keywords_is_that_of_search(names, described):
    keywords = distinct_values(names)
    arguments, options = described(smss.search, **keywords)
    request = search_request(keywords.pop("y"), keywords, "auto")
    assert (request.arguments.by_name(), request.options) == (arguments.by_name(), options)


@pytest.mark.parametrize("name", ["perod", "y", "Y"])
def test_a_keyword_that_search_would_refuse_is_refused_in_the_same_words(name):
    with pytest.raises(TypeError) as expected:
        inspect.signature(smss.search).bind([1.0], **{name: 4})
    with pytest.raises(TypeError) as found:
        search_request([1.0], {name: 4}, "auto")
    assert str(found.value) == f"auto takes the arguments of search, but {expected.value}."


@each_entry_point
def test_later_changes_to_the_data_leave_a_description_alone(entry_point, described):
    data = np.ones((3, 2))
    arguments, _ = described(entry_point, *[data] * (2 if entry_point is smss.tvp else 1))
    data[:] = 0
    kept = [value for value in arguments.by_name().values() if isinstance(value, np.ndarray)]
    assert kept
    assert np.all(kept)
