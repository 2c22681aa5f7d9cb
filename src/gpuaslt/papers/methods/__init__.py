"""The papers' methods, one a file. `gpuaslt.registry` names them."""
