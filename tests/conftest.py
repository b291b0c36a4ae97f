import gc

import pytest


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Fills the cache first, so that no test's deadline has to allow for the compiler."""
    from streamfecg.live.config import BedConfig
    from streamfecg.live.warm_up import warm_up

    warm_up(BedConfig("sim"))
    gc.collect()
    gc.freeze()  # walking the libraries' objects again at each collection took a tenth of the tests' time


@pytest.fixture(scope="session", autouse=True)
def data_folder(tmp_path_factory):
    """No dashboard of a test may find the user's own store."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield
