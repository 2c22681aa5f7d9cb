"""What the engine finds: as tables of many frames, and as the objects that are made from them."""
