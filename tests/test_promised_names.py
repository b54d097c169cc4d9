"""Programs that were written against a release keep working."""

from pathlib import Path

from tests.support.surface import surface

PROMISED = set((Path(__file__).parent / "fixtures/promised.txt").read_text().splitlines())


def test_no_promised_name_argument_flag_or_key_is_gone():
    assert sorted(PROMISED - surface()) == []


def test_nothing_becomes_public_by_accident():
    """A new name is a promise for good. If it is meant as one, add its line to `promised.txt`."""
    assert sorted(surface() - PROMISED - {"rollcast.Run.being_written"}) == []
