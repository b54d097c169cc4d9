import lightgbm
import numpy as np
import pytest

from forecasting.errors import FitError
from forecasting.models.families.auto.trees import Booster, train

OPTIONS = {
    "objective": "huber",
    "extra_trees": True,
    "feature_fraction": 0.5,
    "num_threads": 1,
    "verbose": -1,
    "seed": 3,
}
X = np.random.default_rng(0).normal(size=(500, 6)).astype(np.float32)


def test_the_trees_are_those_of_lightgbms_own_package():
    y = X[:, 0] * X[:, 1] + X[:, 2]
    peer = lightgbm.train(OPTIONS, lightgbm.Dataset(X, y), 20)
    assert np.array_equal(Booster(train(np.asfortranarray(X), y, OPTIONS, 20)).predict(X), peer.predict(X))


def test_its_errors_fail_the_fit():
    with pytest.raises(FitError, match=r"LightGBM: .*nonsense"):
        train(X, X[:, 0], OPTIONS | {"objective": "nonsense"}, 1)
