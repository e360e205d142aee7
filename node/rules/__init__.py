"""Rules that local commits must keep."""
