"""Numba's cache on disk, made so that it only ever saves time: what cannot be read or written is a miss."""

import logging
import pickle
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import caching, serialize


class KernelCache(caching.FunctionCache):
    """The compiled forms of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(self.cache_path, error.strerror)


class _CheckedFiles:
    """Numba's index and data files. Wrong machine code would crash the process, so each entry is verified.

    An entry has a checksum. It also repeats its key, since the index is written first: if the disk is then full, the
    index points to whichever entry had that file before.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: Any) -> Any:
        try:
            checksum, content = self._files.load(key)
            if zlib.crc32(content) != checksum:
                return None
            saved_key, code = pickle.loads(content)
        except Exception:  # there is no entry, or a damaged one, which can raise anything
            return None
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps((key, code))
        entry = zlib.crc32(content), content
        try:
            self._files.save(key, entry)
        except OSError:
            raise
        except Exception:  # saving reads the index first, so a damaged one must be replaced
            self.flush()
            self._files.save(key, entry)

    def flush(self) -> None:
        self._files.flush()


@cache
def _warn_once(folder: str, reason: str | None) -> None:
    logging.getLogger("dmpc").warning(
        "dmpc cannot cache its kernels in %s (%s), so the next run will compile them again. "
        "Make room there, or name another folder in NUMBA_CACHE_DIR.",
        folder,
        reason,
    )
