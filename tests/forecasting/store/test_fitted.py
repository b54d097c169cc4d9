from dataclasses import dataclass
from typing import Any

import numpy as np

from forecasting.models.contract import Fitted
from forecasting.models.families.basic.naive import SeasonalNaive
from forecasting.settings import Duration
from forecasting.store.chunks import read_blob
from forecasting.store.fitted import read_fitted, stored_fitted_keys, write_fitted
from forecasting.store.folder import Folder


@dataclass(frozen=True, kw_only=True)
class Holder(Fitted):
    held: Any

    def forecast(self, history, ahead):
        return self.held


def test_a_fitted_model_comes_back_as_it_was_with_its_version_and_fingerprint(tmp_path):
    folder, model = Folder(tmp_path), SeasonalNaive(window="7d")
    held = {
        1: (np.arange(3, dtype=np.float32), np.int8(2)),
        "b": [Duration("6h"), None, model, Holder(held=0.1)],
    }
    assert write_fitted(folder, "key", Holder(held=held), model, "abc")
    assert repr(read_fitted(folder, "key")) == repr(Holder(held=held))
    header, _ = read_blob(folder, "fitted/key.npz")
    assert (header["model_version"], header["data_fingerprint"]) == (model.version, "abc")


def test_what_only_pickle_could_keep_is_not_stored_and_a_damaged_file_is_not_read(tmp_path):
    folder = Folder(tmp_path)
    assert not write_fitted(folder, "object", Holder(held=object()), SeasonalNaive(), "")
    write_fitted(folder, "cut", Holder(held=np.ones(99)), SeasonalNaive(), "")
    folder.write("fitted/cut.npz", folder.read("fitted/cut.npz")[:-40])
    assert stored_fitted_keys(folder) == {"cut"}
    assert read_fitted(folder, "cut") is None
