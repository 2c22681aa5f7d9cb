"""A recording, a sound card, a batch or a fusion, from settings to sinks."""
