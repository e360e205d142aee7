"""The past of an entity."""
