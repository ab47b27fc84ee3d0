"""A text file whose numbers do not fit in memory is refused while it is read."""

import pytest

from pykacz._cli import main
from pykacz.io import _errors, read_matrix

ROWS = 400_000  # 9.6 MB as three columns of doubles


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(_errors, "available_memory", lambda: 5 * 10**6)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("line", ["1.5,2,3\n", "1 1:1.5 2:2 3:3\n"], ids=["table", "libsvm"])
def test_too_many_rows(line, tmp_path):
    (tmp_path / "A").write_text(line * ROWS)
    with pytest.raises(ValueError, match=r"needs about .* and 5 MB is available"):
        read_matrix(tmp_path / "A")


@pytest.mark.usefixtures("little_memory")
def test_too_many_rows_to_fit(tmp_path, capsys):
    (tmp_path / "A.csv").write_text("u,v,y\n" + "1.5,2,3\n" * ROWS)
    assert main(["solve", str(tmp_path / "A.csv"), "--target", "y"]) == 2
    assert "joining the rows up to line" in capsys.readouterr().err


@pytest.mark.usefixtures("little_memory")
def test_too_long_a_line(tmp_path):
    (tmp_path / "A.csv").write_text("1.5," * ROWS + "1\n")
    with pytest.raises(ValueError, match="line 1 needs about"):
        read_matrix(tmp_path / "A.csv")
