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
    from dedalus.core import arithmetic, operators, timesteppers, transforms
    from dedalus.core import basis as bases
    from dedalus.tools.exceptions import NonlinearOperatorError as nonlinear_error
    from mpi4py import MPI
    from mpi4py.util import pkl5
    from threadpoolctl import ThreadpoolController
except (ImportError, RuntimeError) as error:
    raise MissingDedalusError(f"The dedalus backend is missing ({error}). {INSTALL}") from error
finally:
    logging.root.setLevel(_level)
    logging.root.handlers[:] = _handlers
    logging.disable(_disabled)

# Any BLAS that numpy and scipy have, MKL too. Torch's own pool of threads is not one of them.
blas = ThreadpoolController().select(user_api="blas")

__all__ = [
    "MPI",
    "arithmetic",
    "bases",
    "blas",
    "d3",
    "nonlinear_error",
    "numexpr",
    "operators",
    "pkl5",
    "timesteppers",
    "transforms",
]
