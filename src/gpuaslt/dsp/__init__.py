"""What all transforms share, on the host and in the kernels."""
