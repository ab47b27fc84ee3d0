"""`python -m benchmarks.paper` keeps working, and its verdicts follow its measurements."""

import dataclasses
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pykacz

ROOT = Path(__file__).parents[2]
Image = pytest.importorskip("PIL.Image")
for extra in ("matplotlib", "tqdm"):
    pytest.importorskip(extra)
with pytest.MonkeyPatch.context() as patch:
    # The benchmarks are not installed. Last on the path, the checkout hides no installed pykacz.
    patch.setattr(sys, "path", [*sys.path, str(ROOT)])
    from benchmarks.paper import __main__ as command
    from benchmarks.paper import experiments, tables
    from benchmarks.paper.verdicts import FAILS, HOLDS, OPEN, Ratio, almost_one, below

MARKED = re.compile(r"<!-- (\S+) -->(.*?)<!-- /\1 -->", re.S)


def test_quick_run_rewrites_the_tables_and_figures_of_the_page(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pykacz._kernels.compiled")
    page = Path(shutil.copy(ROOT / "docs" / "paper.md", tmp_path))
    monkeypatch.setattr(command, "PAGE", page)
    before = page.read_text("utf-8")

    command.main(["--quick", "--write"])

    after, printed = page.read_text("utf-8"), capsys.readouterr()
    assert "100%" in printed.err
    assert MARKED.sub("", after) == MARKED.sub("", before)
    for name, text in MARKED.findall(after):
        assert text.strip() in printed.out
        assert text != dict(MARKED.findall(before))[name]
    assert re.search(r"Theorem 1 .* 0 of \d+ steps above it +\| holds", after)
    assert re.search(r"Theorem 2 .* 0 of \d+ steps above it +\| holds", after)
    assert "nan" not in printed.out.replace("|", " ").split()
    links = re.findall(r"\((figures/\S+)\)", after)
    assert sorted((tmp_path / "figures").iterdir()) == [tmp_path / link for link in links]
    assert len({(tmp_path / link).read_bytes() for link in links}) == 10
    for link in links:
        with Image.open(tmp_path / link) as image:
            red, _, blue = np.asarray(image.convert("RGB"), int).T
        assert (abs(red - blue) > 100).sum() > 500  # the coloured curves


def test_the_interval_is_students():
    samples = [0.9, 1.3, 1.1, 1.0]
    interval = stats.ttest_1samp(np.log(samples), 0).confidence_interval()
    np.testing.assert_allclose(Ratio.of(samples), [stats.gmean(samples), *np.exp(interval)])


@pytest.mark.parametrize(
    ("low", "high", "better", "same"),
    [
        (0.9, 0.99, HOLDS, HOLDS),
        (0.5, 0.7, HOLDS, FAILS),
        (0.9, 1.1, OPEN, HOLDS),
        (0.7, 1.1, OPEN, OPEN),
        (1.1, 1.3, FAILS, OPEN),
        (1.3, 1.4, FAILS, FAILS),
    ],
)
def test_verdicts(low, high, better, same):
    ratio = Ratio((low * high) ** 0.5, low, high)
    assert (below(ratio), almost_one(ratio, Ratio(1, 1, 1))) == (better, same)


@pytest.mark.parametrize(("share", "verdict"), [(0.5, HOLDS), (2, FAILS)])
def test_claims_follow_the_measurements(share, verdict):
    """Made-up trials in which the paper's methods need `share` of the others' steps and time."""

    def made_up(case):
        if isinstance(case, experiments.Race):
            seconds = dict(zip(experiments.METHODS, [1, share, 1, share], strict=True))
            return {name: experiments.Timed(10, own, None) for name, own in seconds.items()}
        curves = np.full(5, 0.9), np.full(5, 0.9 ** (1 / share))
        rates = dict(zip(case.methods, curves, strict=True))
        return experiments.RateTrial(rates, rates, 5, int(share > 1))

    cases = experiments.experiments(experiments.FULL)
    lines = tables.claims({case: [made_up(case)] * 2 for case in cases}).splitlines()
    verdicts = {cells[1].strip(): cells[-2].strip() for cells in (row.split("|") for row in lines)}
    assert verdicts["Theorem 1 bounds each GRMK step"] == verdict
    assert verdicts["GRMK's observed rate is a little better than GRK's"] == verdict
    assert verdicts["GRMK is faster than GRK on sparse matrices"] == verdict
    assert verdicts["GMBK and GDBK perform almost the same"] == FAILS


def test_a_wrong_answer_ends_the_run(monkeypatch):
    def solve(*arguments, right=pykacz.solve, **options):
        result = right(*arguments, **options)
        return dataclasses.replace(result, x=1.001 * result.x)

    monkeypatch.setattr("pykacz._compare.experiment.solve", solve)
    with pytest.raises(RuntimeError, match="missed its RES"):
        experiments.experiments(experiments.QUICK)[4].trial(0, experiments.QUICK)


@pytest.mark.parametrize("arguments", [["--seeds", "1"], ["--output", __file__]])
def test_bad_options_are_refused_before_the_run(arguments):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
