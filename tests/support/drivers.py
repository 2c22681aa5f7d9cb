"""Drivers that stand in for a GPU's, or stand between the engine and a real one."""

from collections import Counter

import numpy as np

from gpuaslt.devices.cuda import CudaDriver
from gpuaslt.devices.launcher import Compiled


class SourceRecorder:
    """Stands where the CUDA driver would, to collect the sources that the launch logic asks it for."""

    name = device = "recorder"
    hands_out_singly, most_groups = True, 1
    is_gpu, cores, local_bytes, max_threads = True, 1, CudaDriver.local_bytes, CudaDriver.max_threads

    def __init__(self):
        self.texts = {}

    def compile(self, text, kernel, threads, parameters):
        self.texts.setdefault(text, set()).add(kernel)
        return Compiled(lambda groups, arguments: None, threads, 0)

    def staging(self, count):
        return np.zeros(count, np.float32), None

    def read(self, memory, offset, values):
        values[...] = 0

    allocate = record = free_bytes = borrow = adopt = clear = write = send = follow = start = synchronise = lambda *_: (
        None
    )


class Counting:
    """Passes every call on to a real driver, and lists it. A kernel may be given a limit of threads."""

    def __init__(self, driver, most_threads=1024):
        self._driver, self._most_threads, self.calls = driver, most_threads, []

    def __getattr__(self, name):
        member = getattr(self._driver, name)
        return (lambda *arguments: self.calls.append(name) or member(*arguments)) if callable(member) else member

    def compile(self, text, kernel, threads, parameters):
        compiled = self._driver.compile(text, kernel, threads, parameters)

        def launch(groups, arguments):
            assert threads <= self._most_threads
            self.calls += ["launch"] * (groups > 0)
            compiled.launch(groups, arguments)

        return Compiled(launch, self._most_threads, compiled.local_bytes)

    def counted(self):
        counts, self.calls = Counter(self.calls), []
        return counts
