"""The batch engine. `Engine` is a batch of one stream, and `EngineGroup` one of many."""
