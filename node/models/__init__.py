"""Collections declared as annotated classes."""
