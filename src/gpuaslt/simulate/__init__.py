"""Rooms, voices and scenes."""
