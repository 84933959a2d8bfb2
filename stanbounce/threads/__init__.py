"""The pool of threads that a run shares, and the limit on those of BLAS."""
