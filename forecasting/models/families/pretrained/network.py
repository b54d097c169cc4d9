"""Running a Chronos network through its makers' package. This is the only module that imports PyTorch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
import transformers
from chronos import BaseChronosPipeline

from forecasting.models.families.pretrained.checkpoints import LocalCheckpoint

_GPU_BATCH_SERIES = 256
_BFLOAT16_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")
"""A processor with one of these multiplies in bfloat16 itself. Any other emulates that, and is far slower at it."""


class Network:
    """A loaded network, on the GPU if there is one."""

    def __init__(self, checkpoint: LocalCheckpoint) -> None:
        self._has_gpu = torch.cuda.is_available()
        uses_bfloat16 = not self._has_gpu and any(map(torch.cpu.get_capabilities().get, _BFLOAT16_FEATURES))
        transformers.logging.disable_progress_bar()
        self._pipeline: Any = BaseChronosPipeline.from_pretrained(
            checkpoint.folder,
            device_map="cuda" if self._has_gpu else "cpu",
            dtype=torch.bfloat16 if uses_bfloat16 else torch.float32,
        )

    def predict(
        self, tasks: Sequence[dict[str, Any]], steps: int, probabilities: Sequence[float]
    ) -> np.ndarray:
        """Return the quantiles of `tasks`, in the shape (tasks, probabilities, steps).

        A task is a dict with the keys ``target``, ``past_covariates`` and ``future_covariates``. All tasks must have
        the same covariates.
        """
        # On a processor, a batch saves only a tenth of the time, and makes the rounding depend on the other tasks.
        series_per_task = 1 + len(tasks[0]["past_covariates"])
        with _one_thread():
            quantiles, _ = self._pipeline.predict_quantiles(
                tasks,
                prediction_length=steps,
                quantile_levels=list(probabilities),
                batch_size=_GPU_BATCH_SERIES if self._has_gpu else series_per_task,
                # Chronos-3 would otherwise let an origin read the later ones of its batch.
                cross_learning=False,
            )
        return np.array([values[0].float().cpu().numpy().T for values in quantiles], dtype=float)


@cache
def load_network(checkpoint: LocalCheckpoint) -> Network:
    """Return the network of `checkpoint`, which is loaded once in each process."""
    return Network(checkpoint)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keep PyTorch to one core, as all models are. The engine spreads the work over the others."""
    thread_count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(thread_count)
