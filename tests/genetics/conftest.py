import jax
import pytest

from jaxem import datasets, genetics


@pytest.fixture(autouse=True, scope="module")
def _float32():
    """As in the manual's examples, whose programs then serve here too."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def practice(tmp_path_factory):
    return datasets.plink_files(tmp_path_factory.mktemp("practice"))


@pytest.fixture(scope="session")
def cohort(practice):
    return genetics.read_plink(practice / "cohort")
