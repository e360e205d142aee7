"""Rules that local commits must keep, and trees that stay valid under any merge."""
