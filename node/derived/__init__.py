"""Memoised functions of the data."""
