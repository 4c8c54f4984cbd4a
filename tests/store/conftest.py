import pytest


@pytest.fixture(autouse=True)
def no_grace(request, monkeypatch):
    """Dead files go at once, so that a store's files are those of its manifest, unless a test asks for `grace`."""
    if "grace" not in request.fixturenames:
        monkeypatch.setattr("streamst.store.draft.GRACE_SECONDS", 0)
        monkeypatch.setattr("streamst.store.draft.SNAPSHOT_GRACE_SECONDS", 0)


@pytest.fixture
def grace():
    """Dead files stay as long as they do for a user."""
