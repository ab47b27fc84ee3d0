import pytest

from pykacz._engines.greedy import engine as greedy
from pykacz._engines.greedy import strategies

STRATEGIES = {
    "recompute": strategies.Strategy,
    "full-gram": strategies.FullGramStrategy,
    "cached-gram": strategies.CachedGramStrategy,
    "columns": strategies.ColumnStrategy,
    "cosines": strategies.CosineStrategy,
    "screened": strategies.ScreenedStrategy,
}


@pytest.fixture
def force(monkeypatch):
    """Leaves a run one strategy to start with, and perhaps another to choose later."""

    def force(name, later=None):
        names = iter([name])
        monkeypatch.setattr(
            strategies, "candidates", lambda _: [STRATEGIES[next(names, later or name)]]
        )

    return force


@pytest.fixture
def engines(monkeypatch):
    """The engines that the test starts, to prove that it reached the path that it is about."""
    started, start = [], greedy.GreedyEngine.__init__

    def recording_start(self, *args):
        start(self, *args)
        started.append(self)

    monkeypatch.setattr(greedy.GreedyEngine, "__init__", recording_start)
    return started


@pytest.fixture
def hard_blocks(monkeypatch):
    """The sizes of the blocks that the compiled step leaves to the orthogonal solve."""
    sizes, project = [], greedy.project_onto_block

    def recording_project(rows, block, *rest):
        sizes.append(len(block))
        project(rows, block, *rest)

    monkeypatch.setattr(greedy, "project_onto_block", recording_project)
    return sizes
