"""The devices that run kernels: finding and testing them, their memory, and launches. No kernel is named here."""
