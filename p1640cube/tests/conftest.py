import pytest

from p1640cube.instrument import Instrument


@pytest.fixture(scope="session")
def small():
    return Instrument().updated({"detector": {"shape": [256, 256]}, "lattice": {"shape": [36, 36]}})
