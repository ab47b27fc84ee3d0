"""Markdown for the results, and its place in the manual."""

import contextlib
import importlib.metadata
import io
import os
import platform
import re
from pathlib import Path

import pykacz
from pykacz._support.machine import usable_cores


def markdown_table(header, rows):
    """A table whose columns line up as plain text too. Cells go through `str`."""
    lines = [[str(cell).replace("|", r"\|") for cell in line] for line in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def machine_description(packages=()):
    """The hardware and the versions, with those of `packages` that are installed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        pykacz.show_config()
    config = dict(line.split(": ", 1) for line in printed.getvalue().splitlines())
    # What follows the backend's name can hold a path.
    backend = config["backend"].split()[0]
    cores = usable_cores()
    hardware = [_processor(), f"{cores} core{'s' * (cores > 1)}", *_memory()]
    versions = [f"{name} {config[name]}" for name in ("Python", "NumPy", "SciPy")]
    for name in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    if kernels := os.environ.get("OPENBLAS_CORETYPE"):  # this can slow the peers' BLAS
        versions.append(f"OpenBLAS held to its {kernels} kernels")
    return (
        f"{', '.join(hardware)}, {platform.system()} {platform.machine()}. "
        f"pykacz {config['pykacz']} ({backend} backend, vector instructions: "
        f"{config['vector instructions']}), {', '.join(versions)}."
    )


def read_section(path, name):
    """The text between `<!-- name -->` and `<!-- /name -->` in the file at `path`."""
    return _split_at_section(path, name)[1].strip("\n")


def replace_section(path, name, text):
    """Put `text` between `<!-- name -->` and `<!-- /name -->` in the file at `path`."""
    before, _, after = _split_at_section(path, name)
    Path(path).write_text("\n".join([before, text.strip("\n"), after]), encoding="utf-8")


def _split_at_section(path, name):
    """The file up to and with the opening mark, the section, and the file from the closing mark."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = Path(path).read_text(encoding="utf-8").partition(opening)
    section, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{path} has no {opening} followed by {closing}")
    return before + opening, section, closing + after


def _processor():
    with contextlib.suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return found[1]
    return platform.processor() or "Unknown processor"


def _memory():
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return []
    return [f"{size / 2**30:.0f} GiB of memory"]
