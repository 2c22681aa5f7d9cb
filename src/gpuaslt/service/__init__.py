"""The engine over HTTP and WebSocket, and its viewer."""
