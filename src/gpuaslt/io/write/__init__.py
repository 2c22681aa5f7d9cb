"""Where results go: JSON Lines, CSV, ODAS's layout, sockets and plots."""
