"""Sources of blocks: files, raw streams and sound cards; and framing."""
