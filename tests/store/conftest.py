import pytest

from streamst.store import locate


@pytest.fixture(params=["folder", "bucket"])
def store(request, tmp_path):
    """A location that holds nothing yet, of each kind. Its parent is the test's own too."""
    return locate(tmp_path if request.param == "folder" else request.getfixturevalue("bucket_url")) / "s"


@pytest.fixture(autouse=True)
def no_grace(request, monkeypatch):
    """Dead files go at once, so that a store's files are those of its manifest, unless a test asks for `grace`."""
    if "grace" not in request.fixturenames:
        monkeypatch.setattr("streamst.store.draft.GRACE_SECONDS", 0)
        monkeypatch.setattr("streamst.store.draft.SNAPSHOT_GRACE_SECONDS", 0)


@pytest.fixture
def grace():
    """Dead files stay as long as they do for a user."""
