"""Accuracy

`make validate` measures every figure and writes these pages, and `TOPICS=matching` limits it to one.
It ends with an error while any bar is missed. Each page keeps three kinds of evidence apart: *real*
measurements, an independent *model* or program, and our own *simulation*, which shares physics with the
processor and so proves only consistency.

**No in-orbit EnMAP image of radiance was available for testing**. The README says what was.
"""
