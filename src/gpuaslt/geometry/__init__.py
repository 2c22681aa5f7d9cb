"""Arrays, presets, geometry files and search regions."""
