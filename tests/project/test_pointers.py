"""The files and benchmarks that comments and the architecture page point to exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "pykacz"


def package_text():
    """All source files, with each comment joined into one line."""
    paths = [path for kind in ("py", "pyx", "pxd", "h") for path in PACKAGE.rglob(f"*.{kind}")]
    return re.sub(r"\n\s*(#|//)? *", " ", "\n".join(path.read_text("utf-8") for path in paths))


def test_tests_and_pages_that_comments_name_exist():
    named = set(re.findall(r"\b(?:tests|docs)/[\w/-]+\.(?:py|md)\b", package_text()))
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


def test_benchmarks_that_comments_name_exist():
    lists = re.findall(r"((?:`[\w-]+`(?:, | and | or )?)+) benchmarks?\b", package_text())
    named = set(re.findall(r"`([\w-]+)`", " ".join(lists)))
    page = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    assert "real" in named
    assert not named - set(re.findall(r"<!-- ([\w-]+) -->", page))


def test_files_on_the_architecture_page_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+(?:/|\.py|\.pyx|\.pxd|\.h))`", page)
    folders = ROOT, PACKAGE, PACKAGE / "_kernels" / "compiled"
    if PACKAGE.is_symlink():  # .ci/versions links to an installed wheel, which lacks these files
        named = [name for name in named if not name.endswith((".h", ".pxd"))]
    assert named
    assert not [name for name in named if not any((each / name).exists() for each in folders)]
