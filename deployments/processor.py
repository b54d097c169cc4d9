"""The image's ``sitecustomize``: it names the processor's kind to Numba, in place of its exact model.

Numba's cache is by that name, so the kernels that were compiled into the image then serve on any node.
"""

import os
from contextlib import suppress

_LEVELS = {
    "x86-64-v3": {"avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "abm"},
    "x86-64-v4": {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"},
}

if "NUMBA_CPU_NAME" not in os.environ:
    with suppress(OSError), open("/proc/cpuinfo") as _file:
        _flags = set(_file.read(2**14).split())
        _name = ["generic", *(level for level, needed in _LEVELS.items() if needed <= _flags)][-1]
        os.environ.update(NUMBA_CPU_NAME=_name, NUMBA_CPU_FEATURES="")
