"""What was released keeps working: an addition passes here, and a removal fails."""

import dataclasses
from pathlib import Path

import pytest

import unify_spark
from tests.support.surface import surface

RELEASED = set((Path(__file__).parent / "released_surface.txt").read_text().splitlines())


def test_nothing_released_is_gone():
    assert sorted(RELEASED - surface()) == []


def test_no_new_argument_is_required():
    current = surface()
    added = [line.split() for line in current - RELEASED if " takes " in line]
    optional = {tuple(line.split()[:3:2]) for line in current if " defaults " in line}
    required = [(name, argument) for name, _, argument, *_ in added if name in RELEASED]
    assert [each for each in required if each not in optional] == []


@pytest.mark.parametrize("record", [unify_spark.ScorecardRow, unify_spark.Check])
def test_new_columns_come_last(record):
    """A reader of the CSV may count columns."""
    names = [field.name for field in dataclasses.fields(record)]
    released = [f"{record.__name__} takes {name}" in RELEASED for name in names]
    assert released == sorted(released, reverse=True)


def test_a_removal_is_noticed(monkeypatch):
    monkeypatch.delattr(unify_spark.Scorecard, "to_html")
    assert "Scorecard.to_html" in RELEASED - surface()
