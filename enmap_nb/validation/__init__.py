"""Judges any product, independently of the processor that made it."""
