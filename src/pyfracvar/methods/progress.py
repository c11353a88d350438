"""The progress bar of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyfracvar.optimize.iterate import Monitor


@contextmanager
def monitoring(progress: bool) -> Iterator[Monitor]:
    """A monitor for one solve, which counts iterations on a bar if `progress` is set."""
    if not progress:
        yield Monitor()
        return
    from tqdm.auto import tqdm

    with tqdm(desc="solve", unit=" iterations") as bar:
        yield Monitor(bar)
