"""Readers of audio, geometry and text files: bytes in, plain data out."""
