import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("STREAMFECG_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    if not DATA.is_dir():
        pytest.skip(f"no recordings in {DATA}: get them as docs/accuracy.md describes and set STREAMFECG_DATA")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Fills the cache first, so that no test's deadline has to allow for the compiler."""
    from streamfecg.live.config import BedConfig
    from streamfecg.live.warm_up import warm_up

    warm_up(BedConfig("sim"))
