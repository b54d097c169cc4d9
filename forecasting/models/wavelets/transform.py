"""Wavelet components: series as long as the original that sum to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pywt
from numpy.lib.stride_tricks import sliding_window_view

Signal = Callable[[np.ndarray], np.ndarray]
"""Gives a series' values at some slots."""

_MODE = "symmetric"
_BLOCK = 256


@dataclass(frozen=True)
class Transform:
    """A discrete wavelet transform, or with `packets` the full packet tree. A series' ends are mirrored."""

    wavelet: str
    level: int
    packets: bool = False

    @property
    def names(self) -> list[str]:
        """The approximation and the details from coarse to fine, or the packets in the tree's order."""
        if self.packets:
            return [f"P{self.level}.{node}" for node in range(2**self.level)]
        return [f"A{self.level}", *(f"D{level}" for level in range(self.level, 0, -1))]

    @property
    def reach(self) -> int:
        """A component's value depends on no value that is this many slots away, or more."""
        return _filter_length(self.wavelet) * 2**self.level

    def window(self, depth: int) -> int:
        """How many values `causal` decomposes for lags up to `depth`. Any longer window gives the same."""
        return self.reach + -(-depth // 2**self.level) * 2**self.level

    def decompose(self, values: np.ndarray) -> np.ndarray:
        """The components of the last axis of `values`, along a new first axis."""
        parts = np.array(self._branch(np.array(values, dtype=np.float64), self.level))
        # The discrete Meyer wavelet reconstructs only roughly. What it loses goes to the approximation.
        parts[0] += values - parts.sum(0)
        return parts

    def causal(self, signal: Signal, stops: np.ndarray, lags: tuple[tuple[int, ...], ...]) -> np.ndarray:
        """Recent component values, from a decomposition of the values before each of `stops` alone.

        Parameters
        ----------
        lags : tuple of tuple of int
            For each component, the lags to give. Lag 1 is the slot before the stop.

        Returns
        -------
        numpy.ndarray
            A row for each stop, and a column for each lag of each component in turn.
        """
        weights = _causal_map(self, lags)
        first, last = int(stops.min()), int(stops.max())
        values = signal(np.arange(first - len(weights), last))
        if first == last:
            return (values @ weights)[None].repeat(len(stops), 0)
        windows = sliding_window_view(values, len(weights))
        blocks = [windows[stops[at : at + _BLOCK] - first] @ weights for at in range(0, len(stops), _BLOCK)]
        return np.concatenate(blocks)

    def whole(self, signal: Signal, span: range, slots: np.ndarray) -> np.ndarray:
        """The components at `slots` of the series that covers `span`, along a new first axis.

        These depend on later values. Only the stretch that matters is decomposed, which changes no value.
        """
        block = max(_BLOCK, 2**self.level)
        start = span.start + max(0, (int(slots.min()) - self.reach - span.start) // block * block)
        stop = min(span.stop, start + ((int(slots.max()) + self.reach - start) // block + 1) * block)
        stretch = np.asarray(signal(np.arange(start, stop)), dtype=np.float64)
        return _decomposed(self, stretch.tobytes()).take(slots - start, axis=1, mode="clip")

    def _branch(self, values: np.ndarray, levels: int) -> list[np.ndarray]:
        if not levels:
            return [values]
        smooth, detail = pywt.dwt(values, self.wavelet, _MODE)
        pairs: list[tuple[np.ndarray | None, np.ndarray | None]]
        pairs = [(part, None) for part in self._branch(smooth, levels - 1)]
        pairs += [(None, part) for part in self._branch(detail, levels - 1 if self.packets else 0)]
        return [pywt.idwt(*pair, self.wavelet, _MODE)[..., : values.shape[-1]] for pair in pairs]


@lru_cache
def _filter_length(wavelet: str) -> int:
    return int(pywt.Wavelet(wavelet).dec_len)


@lru_cache(maxsize=128)
def _causal_map(transform: Transform, lags: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Decomposing a window is linear, so the components of unit impulses are its matrix."""
    size = transform.window(max(map(max, lags)))
    components = np.repeat(np.arange(len(lags)), [len(some) for some in lags])
    places = size - np.concatenate(lags)
    impulses = (np.eye(min(32, size - first), size, first) for first in range(0, size, 32))
    return np.concatenate([transform.decompose(some)[components, :, places].T for some in impulses])


@lru_cache(maxsize=32)
def _decomposed(transform: Transform, values: bytes) -> np.ndarray:
    """Neighbouring origins ask for the same stretch."""
    return transform.decompose(np.frombuffer(values))
