"""The real CuPy on a simulated GPU. It needs Linux and g++, and must be installed before CuPy is imported.

CuPy reaches CUDA through the function tables of two Cython modules, whose entries are replaced here by the methods of
`Machine`. So gpuaslt's driver, CuPy's own code and NVRTC all run as they would. The kernels' CUDA source is then
compiled a second time, by g++, to be run. That shows nothing of NVIDIA's machine code, or of its speed.
"""

import ctypes
import os
import re
import sys
import traceback

from .machine import Machine

C_TYPES = {
    "PyObject *": ctypes.py_object,
    "float": ctypes.c_float,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
}
RUNTIME_CALLS = {
    "getDeviceCount": "device_count",
    "getDevice": "current_device",
    "setDevice": "set_device",
    "_ensure_context": "open_current",
    "getDeviceProperties": "properties",
    "deviceGetAttribute": "attribute",
    "driverGetVersion": "version",
    "runtimeGetVersion": "version",
    "malloc": "allocate_on_device",
    "hostAlloc": "allocate_pinned",
    "free": "free",
    "freeHost": "free",
    "memcpyAsync": "copy",
    "memsetAsync": "fill",
    "streamCreateWithFlags": "new_stream",
    "streamCreateWithPriority": "new_stream",
    "memGetInfo": "memory_info",
    "pointerGetMemoryType": "memory_kind",
    "streamIsCapturing": "nothing",
    "graphInstantiate": "instantiate",
    "graphLaunch": "launch_graph",
    "graphDestroy": "drop_graph",
    "graphExecDestroy": "drop_graph",
    "streamSynchronize": "run_stream",
    "streamDestroy": "run_stream",
    "streamWaitEvent": "wait_for_event",
    "eventCreateWithFlags": "new_event",
    "eventRecord": "record_event",
    "eventDestroy": "drop_event",
    "eventElapsedTime": "elapsed_ms",
}
DRIVER_CALLS = {
    "ctxGetCurrent": "current_context",
    "moduleLoadData": "load_module",
    "moduleUnload": "nothing",
    "moduleGetFunction": "find_kernel",
    "funcGetAttribute": "kernel_attribute",
    "launchKernel": "launch",
}

machine = None  # once it is installed


def has_real_gpu():
    from cupy_backends.cuda.api import runtime

    try:
        return runtime.getDeviceCount() > 0
    except RuntimeError:
        return False


def install(counting=False):
    """With `counting`, the machine also counts each launch's accesses to memory, and runs more slowly."""
    global machine
    from cupy_backends.cuda.api import driver, runtime

    assert "cupy" not in sys.modules, "CuPy has copied the real tables already"
    machine = Machine(counting)
    for module, calls in (runtime, RUNTIME_CALLS), (driver, DRIVER_CALLS):
        for name, method in calls.items():
            _replace(module, name, getattr(machine, method))

    from cupy.cuda import compiler

    from gpuaslt.devices import cuda_graph

    cuda_graph.driver_library = lambda: machine  # for the few calls that CuPy lacks
    compile_module = compiler._compile_module_with_cache

    def noting_the_source(source, *arguments, **options):
        machine.compiling.source = source
        return compile_module(source, *arguments, **options)

    compiler._compile_module_with_cache = noting_the_source
    return machine


def _replace(module, name, function):
    """For Python callers, and for other Cython modules, which call through a capsule named by the C signature."""
    capsule = module.__pyx_capi__[name]
    result, listed = re.search(r'"(.*?) ?\((.*)\)"', repr(capsule)).groups()
    parameters = [] if listed == "void" else listed.split(", ")
    own_count = sum("__pyx" not in one for one in parameters)  # the rest are Cython's

    def called_from_c(*arguments):
        try:
            return function(*arguments[:own_count])
        except BaseException:  # it could not pass through C
            traceback.print_exc(file=sys.__stderr__)
            os._exit(70)

    types = [C_TYPES.get(one.removesuffix(" __pyx_skip_dispatch"), ctypes.c_void_p) for one in parameters]
    pointer = ctypes.PYFUNCTYPE(C_TYPES[result], *types)(called_from_c)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(pointer))  # CuPy still frees memory while Python shuts down
    ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.cast(pointer, ctypes.c_void_p))
    setattr(module, name, function)
