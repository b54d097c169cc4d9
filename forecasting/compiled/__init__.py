"""How kernels are compiled: once, without the GIL, and cached where the user can write."""

from forecasting.compiled.inner import inner_kernel
from forecasting.compiled.outer import kernel, vector_bytes

__all__ = ["inner_kernel", "kernel", "vector_bytes"]
