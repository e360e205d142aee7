"""Local transactions: pending changes, commit hooks and retrying."""
