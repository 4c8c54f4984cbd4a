import os
from pathlib import Path

import pytest

from streamst.maths.compiled import announce_compiling
from tests.s3 import bucket_url, proxy, s3_server, s3_start  # noqa: F401


@pytest.fixture(scope="session", autouse=True)
def past_the_first_run():
    """No test's output should depend on whether it is the first after an install."""
    announce_compiling()


@pytest.fixture(scope="session")
def reference_data():
    if not (folder := os.environ.get("STREAMST_REFERENCE_DATA")):
        pytest.skip("STREAMST_REFERENCE_DATA is not set")
    return Path(folder)
