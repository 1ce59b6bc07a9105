"""Reading an .npz file that may be damaged. An array is unpacked only once its type and size have been accepted.

A compressed array can be a thousand times the size of its file, and its header can claim any size at all.
"""

import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from dmpc._simulation.memory import MAX_RUN_BYTES

# No run that `simulate` allows is larger. The factor is for the residuals, which its estimate leaves out.
MAX_BYTES = 2 * MAX_RUN_BYTES
# Text takes many times its size once it is parsed, so a long one may be only so much larger than it is in the file.
# Deflate reaches 1030 on a repeated character, but stays below 150 on messages that differ only in a number.
LONG_TEXT_BYTES = 2**25
MAX_TEXT_COMPRESSION = 200

Extent = int | range | None  # a length, the lengths that are allowed, or any


class TooLarge(Exception):
    """The file's arrays would not fit in memory."""


class Archive:
    """The arrays of an .npz file, by key. Those that nobody asks for are never looked at."""

    def __init__(self, file: BinaryIO) -> None:
        self._file_bytes = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._accepted: dict[str, int] = {}  # the size of each in bytes

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self._zip.namelist()

    def shape(self, key: str) -> tuple[int, ...]:
        return self._declared(key)[0]

    def expect(self, key: str, *extents: Extent) -> tuple[int, ...]:
        """Accept an array of numbers of this shape without unpacking it, and return its shape."""
        shape, dtype = self._declared(key)
        if dtype.kind not in "iuf" or len(shape) != len(extents) or not all(map(_allows, extents, shape)):
            raise ValueError(f"{key} holds {dtype} of shape {shape}, where numbers of shape {extents} belong")
        self._accepted[key] = math.prod(shape) * dtype.itemsize
        return shape

    def numbers(self, key: str) -> Any:
        """Unpack an array that `expect` has accepted."""
        if key not in self._accepted:
            raise KeyError(key)
        total = sum(self._accepted.values())
        if total > MAX_BYTES:
            raise TooLarge(f"its arrays take {total / 1e9:.3g} GB, and the limit is {MAX_BYTES / 1e9:g} GB")
        return self._unpack(key)

    def integers(self, key: str) -> Any:
        if self._declared(key)[1].kind not in "iu":
            raise ValueError(f"{key} does not hold whole numbers")
        return self.numbers(key)

    def whole_number(self, key: str) -> int:
        self.expect(key)
        return int(self.integers(key))

    def holds_text(self, key: str, length: int) -> bool:
        if key not in self:
            return False
        shape, dtype = self._declared(key)
        return shape == () and dtype.kind == "U" and dtype.itemsize == np.dtype(f"U{length}").itemsize

    def text(self, key: str) -> str:
        shape, dtype = self._declared(key)
        if shape or dtype.kind != "U":
            raise ValueError(f"{key} holds {dtype} of shape {shape}, where text belongs")
        packed = min(self._zip.getinfo(f"{key}.npy").compress_size, self._file_bytes)
        if dtype.itemsize > max(LONG_TEXT_BYTES, MAX_TEXT_COMPRESSION * packed):
            raise ValueError(f"{key} unpacks from {packed} bytes to {dtype.itemsize}, which no real text does")
        return str(self._unpack(key))

    def _declared(self, key: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """The shape and the type in an array's header, which must agree with its size in the file's directory."""
        entry = self._zip.getinfo(f"{key}.npy")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without a limit
            raise ValueError(f"{key} is not compressed as NumPy compresses")
        with self._zip.open(entry) as member:
            if npy.read_magic(member) != (1, 0):  # later versions are for headers longer than any plain array's
                raise ValueError(f"{key} is not a plain array")
            shape, _, dtype = npy.read_array_header_1_0(member)
            size = member.tell() + math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or size != entry.file_size:
            raise ValueError(f"{key} has {entry.file_size} bytes, which do not make {dtype} of shape {shape}")
        return shape, dtype

    def _unpack(self, key: str) -> Any:
        try:
            with self._zip.open(f"{key}.npy") as member:
                return npy.read_array(member, allow_pickle=False)
        except MemoryError:
            raise TooLarge(f"there is no memory left for {key}") from None


def _allows(extent: Extent, length: int) -> bool:
    return length in extent if isinstance(extent, range) else extent in (None, length)
