import platform
import subprocess
import sys

import pytest

PAGE_FAULTS = """
import resource, sys
import numpy as np
from distopt.core.heap import keep_freed_memory

if sys.argv[1] == "keep":
    keep_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(30):
    arrays = [np.ones(200_000) for _ in range(12)]
    del arrays
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc's allocator learns so.")
def test_freed_arrays_are_reused_without_new_pages():
    def page_faults(choice):
        return int(subprocess.check_output([sys.executable, "-c", PAGE_FAULTS, choice]))

    assert page_faults("keep") < page_faults("plain") / 5
