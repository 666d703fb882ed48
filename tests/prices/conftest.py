import json

import pytest

from stationd.prices.read import read_prices


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / "prices").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_prices(str(tmp_path / "prices"), **flags)

    return read
