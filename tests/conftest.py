import pytest


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Fills the cache first, so that no test's deadline has to allow for the compiler."""
    from streamfecg.live.config import BedConfig
    from streamfecg.live.warm_up import warm_up

    warm_up(BedConfig("sim"))
