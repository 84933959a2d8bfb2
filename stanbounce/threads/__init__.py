"""The pool of threads that a run shares, their heaps, and the limit on the threads of BLAS."""
