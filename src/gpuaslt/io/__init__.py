"""Files and messages: what is read, and what is written."""
