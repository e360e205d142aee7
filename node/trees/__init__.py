"""Ordered trees that stay valid under any merge."""
