"""Tracking with the whole recording at hand."""
