"""Run a Python script under the real `mpiexec`, so that a hang fails the test instead of stalling it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

TESTS = Path(__file__).parent


def when_thorough(*values):
    """Parameters for a long script on four ranks, which on two cores starves every other test."""
    is_quick = settings.get_current_profile_name() != "thorough"
    return pytest.param(*values, marks=pytest.mark.skipif(is_quick, reason="needs --hypothesis-profile thorough"))


def run_ranks(count, script, *args, timeout=60.0, check=True):
    """Run `script` (a path, or source text) on `count` ranks, and return the `CompletedProcess`.

    The script can import from the project and from `tests`. With `check`, a failed job fails the test.
    """
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None:
        raise FileNotFoundError('There is no mpiexec; run pip install ".[mpi]".')
    source = [str(script)] if str(script).endswith(".py") else ["-c", script]
    command = [mpiexec, "-n", str(count), sys.executable, *source, *map(str, args)]
    paths = [str(TESTS.parent), str(TESTS), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as job:
        try:
            output, errors = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            job.terminate()  # mpiexec passes this on to its ranks, which it cannot do when killed
            try:
                output, errors = job.communicate(timeout=10)
            finally:
                job.kill()
            raise AssertionError(f"{count} ranks still ran after {timeout} s.\n{output}\n{errors}") from None
    if check and job.returncode:
        raise AssertionError(f"{count} ranks ended with code {job.returncode}.\n{output}\n{errors}")
    return subprocess.CompletedProcess(command, job.returncode, output, errors)
