"""Long vectors: arithmetic on all cores, and memory that the next iteration can use again."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyfracvar._core.vectors import (
    add_scaled,
    begin_recycling,
    empty_like,
    end_recycling,
    row_products,
)

__all__ = ["add_scaled", "empty_like", "recycling", "row_products"]


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, freed factors and results of `empty_like` and `add_scaled` serve the next ones
    of their size, on this thread. What is spare at the end goes back to the system."""
    begin_recycling()
    try:
        yield
    finally:
        end_recycling()
