"""Speed and memory

`make bench` measures full tiles (224 × 1024 × 1000) and writes these pages, and `TOPICS=chain` limits it
to one. Each time is held against an opponent or a floor from the same run.

All pages but the study area's were measured on release 0.1.0. Against it, `enmap-nb process` from a full L1B
takes 1.09 times as long, and 1.7 GB. That is the median of three alternating pairs, 1.06 to 1.18, during
which the host slowed by a fifth.
"""
