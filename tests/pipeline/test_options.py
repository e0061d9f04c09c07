"""Python's explicit signatures stay in step with the options that flags and YAML share."""

import inspect
import typing
from unittest import mock

import pytest
import typer.main
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.analysis.accessor import Accessor
from hdsign_dask.cli.flags import flag_of
from hdsign_dask.cli.main import app
from hdsign_dask.pipeline import options

TEST = (options.Scope, options.Comparison, options.Method, options.Budget, options.ScratchSpace)
ONLY_IN_FILES = {"sel", "sets", "sets_by", "window", "step", "position", "chromosome"}
ONLY_IN_FILES |= {"set_column", "member_column", "each_region"}


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return sum(map(choices, typing.get_args(annotation)), ())


@pytest.mark.parametrize(
    ("function", "groups", "takes_all"),
    [
        (hd.sign_test, TEST, True),
        (Accessor.test, TEST, True),
        (hd.screen, (*TEST, options.Sets), True),
        (Accessor.screen, (*TEST, options.Sets), True),
        (hd.import_cohort, (options.Files,), True),
        (hd.simulate, (options.Simulated,), True),
        (hd.contributions, TEST, False),
        (hd.pilot, TEST, False),
    ],
)
def test_a_signature_has_the_defaults_and_choices_of_the_options(function, groups, takes_all):
    parameters = inspect.signature(function).parameters
    known = {key: group for group in groups for key in group.model_fields.keys() - ONLY_IN_FILES}
    assert known.keys() <= parameters.keys() or not takes_all
    for key in known.keys() & parameters.keys():
        default = parameters[key].default
        assert known[key].model_fields[key].default == ([] if default == () else default), key
        assert choices(parameters[key].annotation) == flag_of(known[key], key).choices, key


def test_the_help_of_a_flag_names_its_choices():
    flags = {one.name: one for one in typer.main.get_command(app).commands["screen"].params}
    assert flags["adjust"].help.endswith(": bh, by, holm, maxt or none.")


@pytest.mark.parametrize(("method", "function"), [("test", "sign_test"), ("screen", "screen")])
def test_the_accessor_hands_on_every_option(method, function):
    names = list(inspect.signature(getattr(hd, function)).parameters)[1:]
    given = {name: object() for name in names}
    with mock.patch(f"hdsign_dask.analysis.{function}.{function}") as called:
        getattr(xr.DataArray([[0.0]]).hdsign, method)(**given)
    by_position = dict(zip(names, called.call_args.args[1:], strict=False))
    assert by_position | called.call_args.kwargs == given
