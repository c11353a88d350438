"""The array type of the package, and the guard on the size of its arrays."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pyfracvar.errors import ProblemError

Array = NDArray[np.float64]

_ALWAYS_FITS = 1 << 27


def memory_limit() -> int:
    """Bytes that this process may use: the machine's memory, or its container's if less."""
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes if that is over 80% of the memory."""
    if size > _ALWAYS_FITS and size > 0.8 * (limit := memory_limit()):
        raise ProblemError(
            f"{what} needs about {min(size, 1e300) / 1e9:.3g} GB of memory, and the limit is 80% "
            f"of this machine's {limit / 1e9:.3g} GB; {remedy}"
        )
