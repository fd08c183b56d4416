import pytest

from tests.kernels.cases import COMPILED
from wlra_compress import kernels


@pytest.fixture(params=COMPILED)
def path(request):
    """Each instruction set that this processor has."""
    with kernels.using(request.param):
        yield request.param
