"""Speed and memory

`make bench` measures full tiles (224 × 1024 × 1000) and writes these pages, and `TOPICS=chain` limits it
to one. Each time is held against an opponent or a floor from the same run.
"""
