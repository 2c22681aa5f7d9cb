"""What `gpuaslt bench` measures, and how it shows it."""
