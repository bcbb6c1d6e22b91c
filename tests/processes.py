"""distopt as a process of its own, for tests that disturb it."""

import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


@contextmanager
def started(command, until=None, **more):
    """A running command, once the file `until` exists. It does not outlive the block."""
    words = [str(word) for word in command]
    process = psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **more)
    try:
        if until:
            wait_until(lambda: Path(until).exists() or process.poll() is not None)
            assert process.poll() is None, process.communicate()
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.communicate()


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            living += [process] * (
                process.is_running() and process.status() != psutil.STATUS_ZOMBIE
            )
    return living
