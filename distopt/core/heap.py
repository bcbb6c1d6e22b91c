"""Keeps freed memory in the process, for work that makes and drops many large arrays."""

from functools import cache

import numpy as np

_BYTES = 31 * 2**20  # glibc learns from blocks of up to 32 MB


@cache
def keep_freed_memory() -> None:
    """Otherwise each period's arrays go back to the system, and come back page by page.

    glibc keeps twice the largest block that it has seen freed (see mallopt(3)). The block here is
    never touched, so it costs nothing, with that allocator or any other.
    """
    np.empty(_BYTES, np.uint8)
