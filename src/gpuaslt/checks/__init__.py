"""All that judges the input: the health of the channels, and whether they are wired as the geometry file says."""
