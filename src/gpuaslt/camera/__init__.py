"""The acoustic camera: maps of levels by band and over time, written once for NumPy and CuPy."""
