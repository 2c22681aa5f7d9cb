"""One search method a file. `gpuaslt.registry` names them."""
