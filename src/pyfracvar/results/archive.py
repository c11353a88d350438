"""Reading rows of numbers from an .npz file that may be damaged.

`numpy.load` takes the memory that a member's header asks for before it finds the member too short,
so shapes are checked here first.
"""

import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from pyfracvar._arrays import require_memory

# What zipfile and NumPy raise on bytes that make no sense.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
    *(EOFError, OSError, RuntimeError, SyntaxError, TypeError, ValueError),
)


class Damaged(Exception):
    """The file is not what it claims to be."""


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise Damaged(str(error) or "it ends early") from None


class Archive:
    def __init__(self, stream: IO[bytes], label: str) -> None:
        self.label = label
        try:
            self._zip = zipfile.ZipFile(stream)
        except _FAULTS:
            raise Damaged("the table of contents at its end is unreadable") from None

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_: object) -> None:
        self._zip.close()

    def require_memory(self) -> None:
        """Refuse a file whose members, unpacked, would not fit twice."""
        size = sum(member.file_size for member in self._zip.infolist())
        require_memory(2 * size, f"loading {self.label}", "load it on a larger machine")

    def holds(self, name: str, dtype: str) -> bool:
        """Whether there is a row of this type, "f8" say, in either byte order."""
        if f"{name}.npy" not in self._zip.namelist():
            return False
        shape, found, _ = self._layout(name)
        return len(shape) == 1 and found.str[1:] == dtype

    def row(self, name: str, dtype: str, least: int = 0, most: float = np.inf) -> Any:
        """A one-dimensional member with a length from `least` to `most`."""
        if not self.holds(name, dtype):
            raise Damaged(f"it has no row {name!r} of type {np.dtype(dtype)}")
        (length,), found, size = self._layout(name)
        if not least <= length <= most or length * found.itemsize != size:
            raise Damaged(f"its row {name!r} has the wrong length, {length}")
        with _reading(), self._zip.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False).astype(dtype, copy=False)

    def _layout(self, name: str) -> tuple[tuple[int, ...], np.dtype, int]:
        """A member's shape and type, and the number of bytes that it has for them."""
        entry = self._zip.getinfo(f"{name}.npy")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"its member {name!r} is compressed in a way that NumPy does not use")
        with _reading(), self._zip.open(entry) as member:
            if npy.read_magic(member) != (1, 0):
                raise Damaged(f"its member {name!r} is not in version 1.0 of NumPy's format")
            shape, _, dtype = npy.read_array_header_1_0(member)
            return shape, dtype, entry.file_size - member.tell()
