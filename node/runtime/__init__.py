"""What a node owns and closes, its trio loop, and awaiting it."""
