"""Python runs this first in every process that the tests start, because conftest.py puts its folder on PYTHONPATH.

Those processes spend most of their short lives on imports, whose objects the garbage collector need not walk.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
