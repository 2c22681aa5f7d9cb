"""Simulation, scores, tuning, and what `gpuaslt bench` measures."""
