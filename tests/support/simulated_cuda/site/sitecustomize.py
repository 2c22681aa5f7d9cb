"""With this folder and tests/support on PYTHONPATH, every Python process has a GPU, real or else simulated."""

import simulated_cuda

if not simulated_cuda.has_real_gpu():
    simulated_cuda.install()
