"""Memoised functions of the data, and drafts that overlay it."""
