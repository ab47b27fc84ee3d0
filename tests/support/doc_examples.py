"""Runs the examples of one Markdown page, in order and in the current folder.

python -W error tests/doc_examples.py docs/api.md
"""

import itertools
import re
import shlex
import sys
import textwrap
from pathlib import Path

from pykacz._cli import main
from pykacz._cli.arguments import parse

FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"\.(mtx|mat|npy|npz|csv|txt|gz)$|^[A-Z]{3,}$")


def examples(text):
    """Python sources, padded to keep the page's line numbers, and the arguments of commands."""
    for block in FENCED.finditer(text):
        language, code = block[1], textwrap.dedent(block[2])
        if language == "python":
            yield "\n" * text.count("\n", 0, block.start(2)) + code
        elif language in ("sh", "bash", "shell", "console"):
            yield from _commands(code)


def _commands(code):
    call = r"(?:^|&&|;)\s*(?:\$ )?(?:\w+=\S+ )*(?:\S*/|\S*python3? -m )?pykacz ([^|&;>\n]*)"
    for arguments in re.findall(call, code.replace("\\\n", " "), re.MULTILINE):
        yield shlex.split(arguments, comments=True)


def _is_self_contained(arguments):
    """Whether the page has made every file that the command reads."""
    return all(
        Path(word).exists() or not _FILE_NAME.search(word) or option in ("-o", "--output")
        for option, word in itertools.pairwise(arguments)
    )


def run_page(page):
    namespace = {"__name__": "__main__"}
    for example in examples(page.read_text("utf-8")):
        if isinstance(example, str):
            exec(compile(example, page, "exec"), namespace)
        elif _is_self_contained(example):
            allowed = (0, 1) if {"--maxiter", "--max-time"} & set(example) else (0,)
            assert main(example) in allowed, f"pykacz {shlex.join(example)}"
        else:
            parse(example)


if __name__ == "__main__":
    run_page(Path(sys.argv.pop()))
