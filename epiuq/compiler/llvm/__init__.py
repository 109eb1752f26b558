"""From tapes to machine code: LLVM's text form, its compiler, and the cache on disk.

Only ``numba_compat`` uses numba's private names.
"""
