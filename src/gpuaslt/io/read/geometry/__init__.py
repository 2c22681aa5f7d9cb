"""Readers of geometry files. `files.read_layout` is the way in."""
