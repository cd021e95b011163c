import pytest


@pytest.fixture(scope="session")
def cases(data):
    """Other people's files that release 0.1.0 refused or misread, beside the real data."""
    if not (folder := data.parent / "cases").is_dir():
        pytest.skip(f"no cases in {folder}")
    return folder
