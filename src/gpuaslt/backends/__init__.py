"""NumPy, OpenCL and CUDA behind one protocol, and choosing among them."""
