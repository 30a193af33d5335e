import pytest
from tables import saved

from smss_jax.inputs.files import FileFormat, read_file


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Save some text or bytes as a file, and read it with these flags."""
    folder = tmp_path_factory.mktemp("files")

    def read(content, date=None, **flags):
        return read_file(saved(folder, content), FileFormat(**flags), date)

    return read
