"""The simulator: drivers, chargers and a broker around the production daemon."""

import stationd  # noqa: F401  (limits BLAS threads before NumPy loads)
