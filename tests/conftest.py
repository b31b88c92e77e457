import pytest
from parties import Venture
from sklearn.datasets import load_diabetes


@pytest.fixture(scope="session")
def diabetes():
    return load_diabetes(return_X_y=True, scaled=False)


@pytest.fixture(params=["admm", "newton"])
def solver(request):
    return request.param


@pytest.fixture
def venture(tmp_path):
    with Venture(tmp_path) as venture:
        yield venture


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
