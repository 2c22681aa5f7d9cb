"""One tracker a file, motion models and voice activity. `gpuaslt.registry` names the trackers."""
