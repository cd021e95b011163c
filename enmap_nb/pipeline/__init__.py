"""Runs the notebooks: parameters, jobs, reports and workspaces."""
