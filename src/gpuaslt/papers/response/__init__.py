"""From audio to a steered response: what search methods see, whatever the backend."""
