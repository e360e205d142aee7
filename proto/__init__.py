"""Ids, clocks, events, values, wire messages, limits and errors. No I/O.

This package is private: import from its modules, and from `anabranch` in applications.
"""
