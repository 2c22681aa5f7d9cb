"""Each track's own sound. docs/separation.md describes it."""
