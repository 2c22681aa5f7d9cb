"""Taking the sound of a device's own loudspeaker out of its microphones."""
