"""The papers' methods, one a file, and their registry. The default is not among them: it is core/."""
