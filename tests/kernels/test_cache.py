"""A cache that is damaged or cannot be written costs a compilation, and nothing else."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from dmpc._kernels import kernel


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def half_and_hits(value):
    """The result of a kernel that is new, as in a new process, and whether it came from the cache."""

    @kernel
    def half(x):
        return x / 2

    return half(value), bool(half.stats.cache_hits)


def flip_a_bit_of_the_code(content):
    at = content.index(b"\x7fELF") + 100 if b"\x7fELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def fill_the_disk(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", refuse)


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-20]),
        ("*.nbc", lambda content: b""),
        ("*.nbc", flip_a_bit_of_the_code),
    ],
)
def test_a_damaged_file_is_a_miss_and_is_replaced(files, damage, tmp_path):
    assert half_and_hits(3.0) == (1.5, False)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert half_and_hits(3.0) == (1.5, False)
    assert half_and_hits(3.0) == (1.5, True)


def test_a_full_disk_is_a_miss_and_is_said_once(monkeypatch, caplog):
    fill_the_disk(monkeypatch)
    assert [half_and_hits(3.0), half_and_hits(3.0)] == [(1.5, False)] * 2
    assert caplog.text.count("No space left") == 1


def test_a_save_that_failed_halfway_does_not_bring_back_other_code(monkeypatch, tmp_path):
    half_and_hits(3)
    next(tmp_path.rglob("*.nbi")).unlink()
    fill_the_disk(monkeypatch)
    assert [half_and_hits(0.5), half_and_hits(0.5)] == [(0.25, False)] * 2


def test_without_the_compiler_the_reason_is_given():
    command = [sys.executable, "-c", "from dmpc._kernels import BatchQP"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert "RuntimeError: NUMBA_DISABLE_JIT is set" in done.stderr
