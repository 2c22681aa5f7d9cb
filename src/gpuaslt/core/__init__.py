"""The default method and tracker, spsm-fast. docs/core.md describes it."""
