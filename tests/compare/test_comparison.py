"""`pykacz.compare`, its tables and its plot."""

import csv
import io
import pickle
import statistics

import numpy as np
import pytest
from systems import distance, minimum_norm, uneven

import pykacz

A, B = uneven(60, 10)


def test_runs_are_solves_with_their_seeds():
    methods = ["rk", pykacz.GRK(0.9, momentum=0.1), "rek"]
    table = pykacz.compare({"p": (A, B)}, methods, runs=4, rng=0, rtol=1e-7)
    assert table.methods == ["rk", "grk(theta=0.9, momentum=0.1)", "rek"]
    for method, runs in zip(methods, pickle.loads(pickle.dumps(table)).values(), strict=True):
        assert len(set(runs.seeds)) == 4
        for seed, result in zip(runs.seeds, runs.results, strict=True):
            assert np.array_equal(result.x, pykacz.solve(A, B, method, rng=seed, rtol=1e-7).x)
            assert result.history.iteration[-1] == result.iterations
    assert pykacz.compare((A, B), "rk", runs=2, rng=0)["A", "rk"].seeds == runs.seeds[:2]


def test_kinds_of_problem():
    made = []

    def make(rng):
        made.append(pykacz.problems.gaussian(10, 30, rng))
        return made[-1]

    problems = {"matrix": A.T, "pair": (A.T, B[:10]), "made": make}
    table = pykacz.compare(problems, "grk", runs=3, rng=0, stop="error", history="error")
    assert all(runs.converged.all() for runs in table.values())
    assert distance(table["pair", "grk"].results[0].x, minimum_norm(A.T, B[:10])) <= 1e-5
    assert len({problem.b[0] for problem in made}) == 3
    for problem, result in zip(made, table["made", "grk"].results, strict=True):
        assert distance(result.x, minimum_norm(problem.A, problem.b)) <= 1e-5


def test_tables_mark_failures_and_keep_names_as_text(tmp_path):
    methods = {"=1+1": "grk", 'a,"b"\n50% & $x_1^2$': "rk"}
    table = pykacz.compare({"[p]#": (A, B)}, methods, runs=5, rng=0, maxiter=100)
    steps = table["[p]#", "=1+1"].iterations.tolist()
    _, good, bad, note = str(table).splitlines()
    assert f"{statistics.mean(steps):.1f} +- {statistics.stdev(steps):.1f} " in good
    assert ("*" in good, "100 +- 0*" in bad, bad[-3:], note[0]) == (False, True, "0/5", "*")
    assert r'a,"b" 50\% \& \$x\_1\textasciicircum{}2\$ & 100 $\pm$ 0$^*$' in table.to_latex()
    assert r"{[}p]\# & =1+1" in table.to_latex()
    text = table.to_csv(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == text.encode()
    first, second = csv.DictReader(io.StringIO(text, newline=""))
    assert [first["method"], second["method"]] == ["'=1+1", list(methods)[1]]
    assert (first["converged"], second["converged"]) == ("5", "0")
    assert float(first["iterations_std"]) == pytest.approx(statistics.stdev(steps))


def test_plot_has_medians_bands_and_any_label():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    labels = ["cost $5_a_b vs $6", "$5 or $6", r"$\nosuch$", r"$\theta=0.5$"]
    table = pykacz.compare((A, B), dict.fromkeys(labels, "grk"), runs=5, rng=0)
    ax = pykacz.plot.convergence(table, ax=figure.subplots())
    figure.savefig(io.BytesIO())
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == labels
    assert [text.get_parse_math() for text in texts] == [False, False, False, True]
    norms = sorted(each.history.residual_norm[9] for each in table["A", labels[0]].results)
    assert ax.lines[0].get_ydata()[9] == pytest.approx(norms[2])
    corners = ax.collections[0].get_paths()[0].vertices
    assert sorted(corners[corners[:, 0] == 9, 1]) == pytest.approx([norms[1], norms[3]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"runs": 0}, "runs must be at least 1"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["rk", "RK"]}, "'rk' twice"),
        ({"problems": {}}, "problems is empty"),
        ({"problems": {"p": (A,)}}, "problem 'p': a tuple must be"),
        ({"problems": {"p": B}}, "problem 'p': A must be two-dimensional"),
        ({"bounds": (0, 1)}, "'grk' on 'A': .* bounds"),
        ({"tol": 1}, "unexpected keyword argument 'tol'"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pykacz.compare(**{"problems": A, "methods": ["rk", "grk"]} | arguments)


def test_long_runs_record_the_same_iterations_so_that_their_rate_can_be_observed():
    problem = pykacz.problems.gaussian(60, 50, rng=0)
    runs = pykacz.compare({"p": problem}, ["rk"], runs=3, rng=0, stop="error")["p", "rk"]
    assert len(set(runs.iterations // 200)) == 3  # so these would be three different strides
    assert all(200 <= len(result.history.iteration) <= 402 for result in runs.results)
    assert len(pykacz.theory.observed_rate(runs.results)) >= 100
