import sys
from pathlib import Path

import pytest

# `python -m pytest` puts the root first on the path, where the sources would hide the installation.
ROOT = Path(__file__).resolve().parent.parent
if not any((ROOT / "hpsmooth" / "_kernels").glob("tables.*so")):
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]

from hpsmooth._kernels import tables  # noqa: E402


@pytest.fixture(params=tables.available_kernels())
def kernels(request):
    """Runs a test with each table that this processor supports."""
    before = tables.use_kernels(request.param)
    yield request.param
    tables.use_kernels(before)
