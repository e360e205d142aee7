"""Collaborative text on Yrs. `specs/text.md` is the format."""
