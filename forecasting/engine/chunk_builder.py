"""The result of a chunk while it is being computed."""

from collections.abc import Mapping, Sequence

import numpy as np

from forecasting.engine.chunks import Chunk
from forecasting.engine.pending import StoredPart
from forecasting.errors import FitError
from forecasting.models.contract import Prediction, Rows
from forecasting.store.chunks import ChunkResult


class ChunkBuilder:
    """Collects the forecasts, failures and details of one chunk, in any order.

    Parameters
    ----------
    probabilities : sequence of float
        Those of the model's own quantiles, if it gives any.

    Attributes
    ----------
    job : Job
        The chunk's job, with no more data than its key covers.
    setup_key : str
        Equal for two chunks if their views have the same `Setup`.
    stored_origins : int
        How many of the first origins were copied from a stored chunk.
    fits : int
        The estimations that were made for it.
    is_fit_unstored : bool
        Whether a fit that was to be kept could not be stored or read back.
    """

    def __init__(self, chunk: Chunk, probabilities: Sequence[float] = ()) -> None:
        self.chunk = chunk
        self.job = chunk.job.cut(chunk.start, int(chunk.cutoffs[-1]))
        self.setup_key = repr(self.job.setup)
        self.stored_origins = 0
        self.fits = 0
        self.is_fit_unstored = False
        setup = self.job.setup
        shape = (len(self.job.model.outputs) or 1, len(chunk.cutoffs), setup.steps - setup.gap)
        self._forecasts = np.full(shape, np.nan)
        self._quantiles = np.full((len(probabilities), *shape), np.nan) if probabilities else None
        self._is_predicted = np.zeros(len(chunk.cutoffs), bool)
        self._failures: Rows = []
        self._details: dict[str, Rows] = {}

    def copy_stored(self, stored: ChunkResult, part: StoredPart) -> None:
        """Take the first origins from a stored chunk, with the failures and details of those and of their fits."""
        count = self.stored_origins = part.origins
        rows = slice(part.offset, part.offset + count)
        self._forecasts[:, :count] = stored.forecasts[:, rows]
        if self._quantiles is not None and stored.quantiles is not None:
            self._quantiles[:, :, :count] = stored.quantiles[:, :, rows]
        cutoffs = {*self.chunk.cutoffs[:count].tolist(), *self.chunk.fit_cutoffs[:count].tolist()}
        self._failures += [row for row in stored.failures if row["cutoff"] in cutoffs]
        for table, details in stored.details.items():
            self._details[table] = [row for row in details if row["cutoff"] in cutoffs]

    def record_fit(self, cutoff: int, failures: Sequence[str], details: Mapping[str, Rows] | None) -> None:
        """Record a fit that succeeded, with the members of its ensemble that did not, and its rows for tables."""
        for reason in failures:
            self._failures.append({"cutoff": cutoff, "reason": reason, "fits": 1, "lost": False})
        for table, rows in details.items() if details else ():
            self._details.setdefault(table, []).extend({"cutoff": cutoff, **row} for row in rows)

    def record_failure(self, cutoff: int, reason: str, fits: int = 1) -> None:
        """Record a fit or a forecast that failed, so that values are missing."""
        self._failures.append({"cutoff": cutoff, "reason": reason, "fits": fits, "lost": True})

    def record_forecast(self, row: int, prediction: Prediction) -> None:
        """Record the forecast of one origin, without its gap. Raises `FitError` if it has the wrong shape."""
        setup = self.job.setup
        shape = (len(self._forecasts), setup.steps)
        values = np.array(prediction.values, dtype=np.float64, ndmin=2)
        if values.shape != shape:
            raise FitError(f"the forecast has the shape {values.shape}, not {shape}")
        if self._quantiles is not None:
            quantiles = np.asarray(prediction.quantiles, dtype=np.float64)
            expected = (len(self._quantiles), *np.shape(prediction.values))
            if quantiles.shape != expected:
                raise FitError(f"the quantiles have the shape {quantiles.shape}, not {expected}")
            self._quantiles[:, :, row] = quantiles.reshape(-1, *shape)[..., setup.gap :]
        self._forecasts[:, row] = values[:, setup.gap :]
        self._is_predicted[row] = True

    def result(self, seconds: float) -> ChunkResult:
        """Finish the chunk. A forecast that lacks a finite value counts as failed."""
        setup = self.job.setup
        is_finite = np.isfinite(self._forecasts)
        self._forecasts[~is_finite] = np.nan
        for row in np.flatnonzero(self._is_predicted & ~is_finite.all((0, 2))):
            cutoff = int(self.chunk.cutoffs[row])
            exists = setup.clock.exists(cutoff + np.arange(setup.gap, setup.steps))
            if lacking := (exists & ~is_finite[:, row].all(0)).sum():
                self.record_failure(cutoff, f"the forecast has no finite value for {lacking} steps")
        for rows in (self._failures, *self._details.values()):
            rows.sort(key=lambda row: row["cutoff"])
        return ChunkResult(
            self._forecasts, self._failures, self._details, self.fits, seconds, self._quantiles
        )
