"""One tracker over the detections of several arrays."""
