"""Sets the process up for one core.

polars starts a thread for each of the host's cores, and both allocators keep a pool of freed memory
for each thread. A daemon's threads take turns, so they can share.
"""

import contextlib
import ctypes
import os

_M_ARENA_MAX = -8  # glibc's mallopt(3)
_POLARS_SETTINGS = {"POLARS_MAX_THREADS": "1", "_RJEM_MALLOC_CONF": "narenas:1,muzzy_decay_ms:0"}


def load_polars_for_one_core() -> None:
    """Call it before polars is imported. What the environment sets stays as it is."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        with contextlib.suppress(AttributeError, OSError, TypeError):  # not glibc
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    ours = _POLARS_SETTINGS.keys() - os.environ.keys()
    os.environ.update({name: _POLARS_SETTINGS[name] for name in ours})
    import polars

    polars.thread_pool_size()  # starts the pool
    for name in ours:  # commands that we run must not inherit them
        del os.environ[name]
