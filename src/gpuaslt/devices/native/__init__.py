"""The kernels as machine code, which is built with the package and needs no driver."""
