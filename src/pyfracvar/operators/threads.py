"""The number of threads that the kernels use."""

from pyfracvar._core import machine
from pyfracvar.operators.arguments import whole_number


def get_threads() -> int:
    """The most threads that one call uses.

    It starts as the least of 8, the usable cores, the CPU quota and OMP_NUM_THREADS.

    Returns
    -------
    int

    Examples
    --------
    >>> import pyfracvar as fv
    >>> fv.get_threads() >= 1
    True
    """
    return machine.thread_count()


def set_threads(count: int) -> None:
    """Let each later call in this process use up to `count` threads.

    Parameters
    ----------
    count : int
        From 1 to 256.

    Examples
    --------
    >>> import pyfracvar as fv
    >>> before = fv.get_threads()
    >>> fv.set_threads(1)
    >>> fv.get_threads()
    1
    >>> fv.set_threads(before)
    """
    machine.set_thread_count(whole_number(count, "the thread count", 1, 256))
