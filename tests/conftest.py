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
