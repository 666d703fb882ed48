"""Runs an EV charging station for profit. Every module is internal: the interface is in docs/."""

import os

# The solver's arrays are small, and each BLAS thread costs memory that a board lacks.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
