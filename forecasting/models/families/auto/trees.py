"""LightGBM through its C interface.

Its Python package imports scikit-learn and much of SciPy. In every worker and on every night, that takes as long as
ten fits.
"""

import ctypes
import ctypes.util
import importlib.util
import weakref
from collections.abc import Mapping
from ctypes import byref, c_int, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from forecasting.errors import FitError

_FLOAT32, _BY_ROWS, _ALL_TREES = 0, 1, -1


def train(x: np.ndarray, y: np.ndarray, options: Mapping[str, object], trees: int) -> str:
    """The model of `y` from `x` (row, input), in LightGBM's text format."""
    words, y = " ".join(f"{key}={value}" for key, value in options.items()).encode(), y.astype(np.float32)
    data, booster, length = c_void_p(), c_void_p(), c_int64()
    try:
        _call("DatasetCreateFromMat", *_matrix(x), words, None, byref(data))
        _call("DatasetSetField", data, b"label", y.ctypes, len(y), _FLOAT32)
        _call("BoosterCreate", data, words, byref(booster))
        for _ in range(trees):
            _call("BoosterUpdateOneIter", booster, byref(c_int()))
        size = 0
        for _ in range(2):  # The first call gives the length.
            text = ctypes.create_string_buffer(size)
            _call("BoosterSaveModelToString", booster, 0, _ALL_TREES, 0, c_int64(size), byref(length), text)
            size = length.value
        return text.value.decode()
    finally:
        _call("BoosterFree", booster)
        _call("DatasetFree", data)


class Booster:
    """A model that was read from its text."""

    def __init__(self, text: str) -> None:
        self._handle = c_void_p()
        _call("BoosterLoadModelFromString", text.encode(), byref(c_int()), byref(self._handle))
        weakref.finalize(self, _call, "BoosterFree", self._handle)

    def predict(self, x: np.ndarray) -> np.ndarray:
        """For each row of `x`."""
        found, how = np.empty(len(x)), (0, 0, _ALL_TREES, b"num_threads=1")
        _call("BoosterPredictForMat", self._handle, *_matrix(x), *how, byref(c_int64()), found.ctypes)
        return found


def _matrix(x: np.ndarray) -> tuple[Any, ...]:
    return np.ascontiguousarray(x, np.float32).ctypes, _FLOAT32, *x.shape, _BY_ROWS


def _call(name: str, *arguments: object) -> None:
    if getattr(_library(), f"LGBM_{name}")(*arguments):
        raise FitError(f"LightGBM: {_library().LGBM_GetLastError().decode()}")


@cache
def _library() -> ctypes.CDLL:
    """From the package's wheel, or from beside it, where conda puts it."""
    package = importlib.util.find_spec("lightgbm")
    own = Path(package.origin).parent.glob("*/lib_lightgbm.*") if package and package.origin else iter(())
    file = next((one for one in own if one.suffix != ".lib"), None) or ctypes.util.find_library("_lightgbm")
    if not file:
        raise ImportError("LightGBM is missing: pip install lightgbm")
    library = ctypes.CDLL(str(file))
    library.LGBM_GetLastError.restype = ctypes.c_char_p
    return library
