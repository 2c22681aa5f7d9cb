"""Fitting an array to a recording of someone who talks at many places. docs/calibration.md describes it."""
