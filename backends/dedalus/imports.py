"""Imports Dedalus without letting it take over the process's logging."""

import logging

from hybridflow.errors import UnsupportedError

INSTALL = (
    "Install MPI and FFTW (Debian: apt-get install libopenmpi-dev openmpi-bin libfftw3-dev "
    "libfftw3-mpi-dev), then, in the hybridflow checkout: CC=mpicc pip install '.[dedalus]'"
)


class MissingDedalusError(UnsupportedError, ImportError):
    """Dedalus, or something that it needs, is not installed."""


_level, _handlers = logging.root.level, list(logging.root.handlers)
_disabled = logging.root.manager.disable
# Its warning about OMP_NUM_THREADS does not apply: we limit its threads call by call.
logging.disable(logging.WARNING)
try:
    import dedalus.public as d3
    import numexpr
    from mpi4py import MPI
    from threadpoolctl import ThreadpoolController
except (ImportError, RuntimeError) as error:
    raise MissingDedalusError(f"The dedalus backend is missing ({error}). {INSTALL}") from error
finally:
    logging.root.setLevel(_level)
    logging.root.handlers[:] = _handlers
    logging.disable(_disabled)

# Controls the threads of any BLAS behind NumPy and SciPy, MKL too, but not torch's own pool.
blas = ThreadpoolController().select(user_api="blas")

__all__ = ["MPI", "blas", "d3", "numexpr"]
