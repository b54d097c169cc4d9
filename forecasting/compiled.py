"""How kernels are compiled: once, without the GIL, and cached where the user can write."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from forecasting.files import cache_folder

# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_KERNEL = re.compile(rb"@(inner_)?kernel")


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Use as ``@kernel``, or with Numba's options as ``@kernel(inline="always")``."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"} | options
    dispatcher = numba.njit(**options)(function)
    folder = _folder(Path(function.__code__.co_filename))
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_folder
    compile_unguarded = dispatcher.compile

    def compile_guarded(signature: Any) -> Any:
        # Processes that fill Numba's cache together can corrupt it. With the lock, one compiles and the
        # others load its work.
        with numba.core.compiler_lock.global_compiler_lock, _lock(folder):
            return compile_unguarded(signature)

    dispatcher.compile = compile_guarded
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Any:
    """For a kernel that only other kernels call and that allocates nothing.

    It compiles faster for having no Python wrapper, and runs faster for counting no references.
    """
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(fastmath=_FAST_MATH, error_model="numpy", **bare)(function)


@cache
def _lock(folder: Path) -> FileLock:
    return FileLock(folder / "lock")


@cache
def _folder(source: Path) -> Path:
    # Numba notices a change in a kernel's own file alone, so the name covers the kernels beside and below it too.
    texts = [path.read_bytes() for path in sorted(source.parent.glob("*.py"))]
    kernels = b"".join(filter(_KERNEL.search, texts))
    imported = sorted(set(re.findall(r"from forecasting\.([\w.]+) import", kernels.decode())))
    files = (Path(__file__).parent / f"{module.replace('.', '/')}.py" for module in imported)
    below = [file.read_bytes() for file in files if file.is_file()]
    name = hashlib.sha256(
        b"".join([kernels, *filter(_KERNEL.search, below), Path(__file__).read_bytes()])
    ).hexdigest()[:16]
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder() / "kernels") / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "lock").touch()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="rollcast-kernels-"))
    return folder
