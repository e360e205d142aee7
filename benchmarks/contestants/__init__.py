"""One module for each contestant, and in it one function for each kind of work that it can do.

Such a function takes a `Job`, does the work inside `job.timed`, and checks the result.
"""
