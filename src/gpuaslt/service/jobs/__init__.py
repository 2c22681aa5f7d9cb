"""Recordings that are uploaded, left to be tracked, and fetched later."""
