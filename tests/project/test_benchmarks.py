"""The benchmarks keep working, are fair to the peers, and notice wrong answers."""

import dataclasses
import math
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import pykacz

ROOT = Path(__file__).parents[2]
for peer in ("kaczmarz", "matplotlib", "pyamg", "threadpoolctl"):
    pytest.importorskip(peer)
with pytest.MonkeyPatch.context() as patch:
    # The benchmarks are not installed. Last on the path, the checkout hides no installed pykacz.
    patch.setattr(sys, "path", [*sys.path, str(ROOT)])
    from benchmarks import __main__ as command
    from benchmarks import cases, cells, contenders, measure, report, summary

QUICK = measure.Bench(quick=True)


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A copy of the manual's page, which --write then rewrites."""
    monkeypatch.delenv("PYKACZ_SHARED", raising=False)
    monkeypatch.setattr(command, "PAGE", tmp_path / "benchmarks.md")
    return Path(shutil.copy(ROOT / "docs" / "benchmarks.md", command.PAGE))


def sections_and_prose(page):
    pattern, text = re.compile(r"<!-- (\S+) -->(.*?)<!-- /\1 -->", re.S), page.read_text("utf-8")
    return dict(pattern.findall(text)), pattern.sub("", text)


def test_quick_run_fills_every_section_of_the_page(page, tmp_path, capsys):
    pytest.importorskip("pykacz._kernels.compiled")
    pytest.importorskip("astra")
    scipy.io.mmwrite(tmp_path / "complex.mtx", (1 + 2j) * cases.random_rows(30, 20, 4))
    scipy.io.savemat(tmp_path / "real.mat", {"Problem": {"A": cases.random_rows(9, 40, 4)}})
    report.replace_section(page, "machine", "Another machine.")
    _, prose = sections_and_prose(page)

    assert command.main(["--quick", "--write", "--matrices", str(tmp_path)]) == 0

    sections, printed = sections_and_prose(page)[0], capsys.readouterr().out
    assert sections_and_prose(page)[1] == prose
    assert set(sections) == {"machine", "summary", *command.SECTIONS}
    for name in command.SECTIONS:
        assert sections[name].strip() in printed
    untimed = [name for name in sections if not re.search(r"\d (µs|ms|s|GB/s)\b", sections[name])]
    assert untimed == ["summary", "machine", "nist", "published"]
    assert "Not measured" in sections["nist"]
    assert (page.parent / "figures" / "benchmarks.png").read_bytes().startswith(b"\x89PNG")
    assert "complex 30×20" in sections["matrices"]
    assert "real 9×40" in sections["matrices"]


def test_write_leaves_the_sections_that_did_not_run(page, monkeypatch):
    machine = report.read_section(page, "machine")
    monkeypatch.setattr(command, "machine_description", lambda packages: machine)
    before, _ = sections_and_prose(page)
    assert command.main(["reuse", "--quick", "--write"]) == 0
    after, _ = sections_and_prose(page)
    assert {name for name in after if after[name] != before[name]} == {"reuse"}


def test_figures_of_two_machines_are_not_mixed(page):
    report.replace_section(page, "machine", "Another machine.")
    before = page.read_bytes()
    with pytest.raises(SystemExit, match="must then run all sections"):
        command.main(["reuse", "--quick", "--write"])
    assert page.read_bytes() == before


def test_summary_counts_wins_ties_and_losses():
    ratios = ["8×", "1.05×", "0.95×", "0.125×", "", "none"]
    rows = [*(["a problem", ratio] for ratio in ratios), ["**geometric mean**", "9×"]]
    found = summary.ratios_in(report.markdown_table(["problem", "ratio"], rows), "ratio")
    line = summary.table({summary.Contest("ours", "theirs", ()): found}).splitlines()[-1]
    assert line.replace("|", "").split() == [
        *("ours", "theirs", "1", "2", "1", "0.125×", "0.999×", "8×")
    ]


def test_summary_and_readme_agree_with_the_tables(page):
    expected = summary.table(summary.results(page))
    assert report.read_section(page, "summary") == expected
    readme = (ROOT / "README.md").read_text("utf-8")
    quoted = [line.split() for line in readme.splitlines() if line.endswith("× |")]
    assert quoted
    for line in quoted:
        assert line in map(str.split, expected.splitlines())


@pytest.mark.parametrize("problem", ["Gaussian 100x500", "noise"])
def test_an_answer_that_only_claims_to_have_converged_fails(page, monkeypatch, capsys, problem):
    solve = pykacz.solve

    def slightly_wrong(*arguments, **options):
        result = solve(*arguments, **options)
        return dataclasses.replace(result, x=result.x * (1 + 1e-4))

    monkeypatch.setattr(pykacz, "solve", slightly_wrong)
    assert command.main(["auto", "--quick", "--only", problem]) == 1
    printed, errors = capsys.readouterr()
    assert "wrong answer" in printed
    assert not re.search(r"\d×\s", printed)
    assert errors.count("Wrong answer: auto on") == errors.count("Wrong answer") == 1


def test_verification_looks_at_every_column():
    x = np.array([[1.0, 1e-9], [2.0, 1e-9]])
    system = cases.System(np.eye(2), x)
    assert system.is_solved_by(x)
    for wrong in (x * [1, 0], x * np.nan, x[:, 0]):
        assert not system.is_solved_by(wrong)


@pytest.mark.parametrize("peer", ["lsqr", "lsmr"])
@pytest.mark.parametrize("case", [cases.gaussian(QUICK, 5000, 1000), cases.noisy(QUICK)])
def test_scipy_does_no_more_iterations_than_it_must(peer, case):
    system = case.build()
    answer = contenders.scipy_solver(system, peer).run()
    earlier = contenders.run_scipy(peer, system.A, system.b, 0, answer.iterations - 1)
    assert system.is_solved_by(answer.x)
    assert not system.is_solved_by(earlier.x)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["grmk", "grk", "gmbk", "gdbk"])
def test_numpy_loop_is_the_same_algorithm(method, storage):
    rng = np.random.default_rng(0)
    system = cases.consistent(storage(rng.standard_normal((60, 30)) * rng.uniform(1, 3, (60, 1))))
    loop = contenders.run_numpy_loop(system.A, system.b, method, 0, limit=12)
    ours = contenders.ours(system, method, rtol=0, maxiter=12).run()
    np.testing.assert_allclose(loop.x, ours.x, atol=1e-10)


def test_peak_memory_counts_what_is_freed_again_and_not_what_was_there():
    held = np.ones(4_000_000)
    assert 16e6 <= measure.peak_memory(lambda: np.ones(2_000_000).sum()) < held.nbytes


def test_geometric_mean():
    header = ["problem", "time", "ratio", "memory"]
    assert cells.geometric_mean_row(header, [2, 8]) == ["**geometric mean**", "", "4×", ""]
    assert cells.geometric_mean_row(header, [2, math.nan])[2] == "none"


def test_replace_section_refuses_a_page_without_the_marks(tmp_path):
    path = tmp_path / "page.md"
    path.write_text("<!-- /a --> <!-- a -->")
    with pytest.raises(ValueError, match="<!-- a --> followed by"):
        report.replace_section(path, "a", "text")
    assert path.read_text() == "<!-- /a --> <!-- a -->"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fastest"], "unknown section 'fastest'"),
        (["matrices"], "needs --matrices"),
        (["--matrices", "no-such-folder"], "not a folder"),
        (["--write", "--only", "mk9"], "not allowed with"),
    ],
)
def test_bad_arguments(page, capsys, arguments, cause):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
    assert cause in capsys.readouterr().err
