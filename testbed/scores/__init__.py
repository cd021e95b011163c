"""How results are scored against the scenes' answers: one module for each topic of `make validate`."""
