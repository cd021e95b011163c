"""Measurements behind the figures in the docs: `make validate` and `make bench`.

A topic is a module in `accuracy/` or `speed/`. Its docstring is its title and method, and its
`measure()` yields `Figure`s. Scenes and scores that tests use too lie in `testbed`.
"""
