"""CUDA source, compiled by g++ behind prelude.h, and its kernels' launches."""

import ctypes
import hashlib
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

PRELUDE, COUNTING = (Path(__file__).with_name(name).read_text() for name in ("prelude.h", "counting.h"))
CACHE = Path(tempfile.gettempdir()) / f"gpuaslt-simulated-cuda-{os.getuid()}"
FLAGS = ["-std=c++17", "-w", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fcf-protection=none"]
# Fibres share the registers, so none may be kept across a call that the compiler takes to leave it alone.
COUNTING_FLAGS = ["-O2", "-fno-ipa-ra", "-fno-tree-vectorize", "-fno-threadsafe-statics", "-fsanitize=thread"]
COUNTING_FLAGS += ["--param=tsan-instrument-func-entry-exit=0"]


class Counts(NamedTuple):
    """Of one launch."""

    kernel: str
    blocks: int
    threads: int
    barriers: int  # in the block that has the most
    accesses: int  # to global or shared memory, by all threads
    thread_slots: int  # the same, had each block's threads all been as busy as its busiest
    shared_passes: int  # that shared memory takes to serve the warps
    shared_conflicts: int  # those of them that are owed to bank conflicts


class Program:
    def __init__(self, source, cubin, counting):
        names = re.findall(r"KERNEL void (\w+)\(", source)
        prelude = f"#define COUNTING\n{PRELUDE}{COUNTING}" if counting else PRELUDE
        text = prelude + source + "".join(f"\nSIMULATE({name})" for name in names)
        self.library = ctypes.CDLL(_built(text, COUNTING_FLAGS if counting else ["-O1"]))
        self.threads, self.section_sizes = int(re.search(r"#define THREADS (\d+)", source)[1]), _section_sizes(cubin)

    def kernel(self, name):
        return Kernel(self, name)


class Kernel:
    def __init__(self, program, name):
        self.name, self.threads = name, program.threads
        self.shared_bytes = program.section_sizes.get(f".nv.shared.{name}", 0)  # as NVRTC laid it out
        self._run, sizes = program.library[f"run_{name}"], (ctypes.c_int * 64)()
        self._argument_sizes = sizes[: program.library[f"argument_sizes_of_{name}"](sizes)]

    def copied_arguments(self, pointers):
        """A launch takes its arguments' values at once, though it runs later."""
        addresses = (ctypes.c_void_p * len(self._argument_sizes)).from_address(pointers)
        values = map(ctypes.string_at, addresses, self._argument_sizes)
        return [ctypes.create_string_buffer(value) for value in values]

    def run(self, blocks, arguments):
        addresses, counts = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments)), (ctypes.c_long * 5)()
        in_step = self._run(blocks, self.threads, addresses, counts)
        assert in_step, f"{self.name}: threads wait at different barriers or shuffles"
        return Counts(self.name, blocks, self.threads, *counts)


def _built(text, flags):
    library = CACHE / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:32]}.so"
    if not library.exists():
        CACHE.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            compiling = ["g++", *FLAGS, *flags, "-xc++", "-c", "-", "-o", "kernels.o"]
            subprocess.run(compiling, input=text, text=True, cwd=folder, check=True)
            subprocess.run(["g++", "-shared", "kernels.o", "-o", "kernels.so"], cwd=folder, check=True)
            Path(folder, "kernels.so").replace(library)
    return library


def _section_sizes(elf):
    """Of a 64-bit ELF file, by name."""
    table, entry_size, count, names_index = struct.unpack_from("<Q10xHHH", elf, 0x28)
    sections = [struct.unpack_from("<I20xQQ", elf, table + index * entry_size) for index in range(count)]
    names = elf[sections[names_index][1] :]
    return {names[name : names.index(b"\0", name)].decode(): size for name, _, size in sections}
