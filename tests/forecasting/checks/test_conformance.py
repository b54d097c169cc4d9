import pytest

from forecasting.checks.conformance import check_model
from tests.support import faulty


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("KeepsStateInForecast", "keeps state"),
        ("KeepsStateInModule", "keeps state"),
        ("Writes", "writes to its input"),
        ("UnlocksAndWrites", "writes to its input"),
        ("Unseeded", "is not repeatable"),
        ("LeakyScaler", "sees past its origin"),
    ],
)
def test_names_the_rule_that_a_model_breaks(name, fault):
    with pytest.raises(AssertionError, match=f"{name} {fault}"):
        check_model(getattr(faulty, name)())


def test_passes_a_sound_model_and_refuses_its_class():
    assert check_model(faulty.Sound()) is None
    with pytest.raises(AssertionError, match=r"MyModel\(\)"):
        check_model(faulty.Sound)
