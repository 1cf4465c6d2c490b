"""Every command and argument explains itself in `--help`, and the examples there are valid commands."""

import argparse
import shlex

import pytest

from lmrl.cli import build_parser
from tests.conftest import CASES


def _parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _parsers(command)


_each_parser = pytest.mark.parametrize("parser", list(_parsers(build_parser())), ids=lambda parser: parser.prog)


@_each_parser
def test_every_command_has_a_description(parser):
    assert parser.description and parser.description.endswith(".")


@_each_parser
def test_every_argument_has_help(parser):
    assert [action.dest for action in parser._actions if not action.help] == []


@_each_parser
def test_every_command_has_a_summary_in_the_list_of_commands(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            assert [entry.dest for entry in action._choices_actions if entry.help] == list(action.choices)


@_each_parser
def test_help_is_formatted_and_ends_with_an_example_that_parses(parser):
    _, heading, example = parser.format_help().partition("\nexample:\n")
    assert heading and example.startswith(f"  {parser.prog} ")
    for line in example.splitlines():
        assert callable(build_parser().parse_args(shlex.split(line)[1:]).run)


def test_the_flag_that_errors_recommend_leaves_choices_out(cli):
    file = CASES / "choices_by_index.jsonl"
    with_flag, with_set = (
        cli("data", "show", file, *words).out
        for words in (["--choices-column", "false"], ["--set", "choices_column=false"])
    )
    assert with_flag == with_set != cli("data", "show", file).out
