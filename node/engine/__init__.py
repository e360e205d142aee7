"""Entity states, admission, the write loop and the change feed."""
