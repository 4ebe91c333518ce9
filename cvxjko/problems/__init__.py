"""Problem files, and the bundled ones."""
