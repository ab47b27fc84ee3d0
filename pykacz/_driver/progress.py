"""A progress bar toward the tolerance."""

import sys
from typing import Any


class ProgressBar:
    def __init__(self, label: str) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "progress=True needs tqdm: `pip install tqdm`, or install pykacz with its extra, "
                'as in `pip install ".[progress]"`'
            ) from None
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        is_hidden = sys.stderr is None  # as in a program without a console
        self._bar: Any = tqdm(
            total=1000, desc=label, bar_format=layout, miniters=0, disable=is_hidden
        )

    def show(self, fraction: float, iterations: int) -> None:
        self._bar.set_postfix_str(f"{iterations} iterations", refresh=False)
        self._bar.update(max(0, int(1000 * fraction) - self._bar.n))

    def close(self) -> None:
        self._bar.close()
