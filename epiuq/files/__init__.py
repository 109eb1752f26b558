"""What comes from disk and goes to it.

A table passes through ``tabular`` and ``dates`` to one of the ``readers``. Results are written by
``stores``.
"""
