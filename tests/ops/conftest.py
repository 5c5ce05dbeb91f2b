import pytest


@pytest.fixture
def cold_cache(tmp_path, monkeypatch):
    """An empty cache folder, for this process and those that it starts."""
    monkeypatch.setenv("FEVALDESIGN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
