"""All that judges the input. `Inspector` is the way in, and docs/diagnosis.md describes what it finds."""
