import io
import sys

import numpy as np
import pytest

import pykacz
from pykacz import problems
from pykacz.plot import convergence

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

PROBLEM = problems.gaussian(40, 10, rng=0)


def run(method="grmk", b=PROBLEM.b, **options):
    return pykacz.solve(PROBLEM.A, b, method, rng=0, **{"history": True, **options})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("against", ["iteration", "time"])
def test_lines_hold_the_histories(against):
    results = [run("grmk"), run("gmbk"), run("cgls")]
    ax = convergence(results, against)
    for line, result in zip(ax.lines, results, strict=True):
        np.testing.assert_array_equal(line.get_xdata(), getattr(result.history, against))
        np.testing.assert_array_equal(line.get_ydata(), result.history.residual_norm)
    assert legend(ax) == ["grmk", "gmbk", "cgls"]
    assert ax.get_yscale() == "log"
    assert against in ax.get_xlabel()
    ax.figure.savefig(io.BytesIO())  # warns if the font lacks a sign


def test_one_result_a_generator_and_a_mapping():
    result = run()
    assert legend(convergence(result)) == ["grmk"]
    assert legend(convergence(result for _ in range(2))) == ["grmk", "grmk"]
    assert legend(convergence({"first": result, 0.5: result})) == ["first", "0.5"]


def test_given_axes_are_added_to():
    _, ax = pyplot.subplots()
    assert convergence(run("grk"), ax=ax) is convergence(run("grmk"), ax=ax) is ax
    assert legend(ax) == ["grk", "grmk"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert len(pyplot.get_fignums()) == 1


def test_a_label_may_start_with_an_underscore():
    _, ax = pyplot.subplots()
    ax.plot([1, 2], label="_hidden")
    convergence({"_first": run(b=np.c_[PROBLEM.b, PROBLEM.b]), "second": run()}, ax=ax)
    assert legend(convergence({"_third": run()}, ax=ax)) == ["_first", "second", "_third"]


@pytest.mark.parametrize("quantity", ["residual", "error"])
def test_the_font_of_tex_has_every_sign(quantity, caplog):
    with matplotlib.rc_context({"font.family": "cmr10", "axes.formatter.use_mathtext": True}):
        ax = convergence(run(x_true=PROBLEM.x_true), quantity=quantity)
        ax.figure.savefig(io.BytesIO())  # A missing glyph is a warning, or in mathtext a log entry.
    assert "glyph" not in caplog.text
    assert quantity in ax.get_ylabel()


def test_relative_error():
    result = run(x_true=PROBLEM.x_true)
    y = convergence(result, quantity="error", relative=True).lines[0].get_ydata()
    last = np.linalg.norm(result.x - PROBLEM.x_true) / np.linalg.norm(PROBLEM.x_true)
    np.testing.assert_allclose([y[0], y[-1]], [1, last])


def test_columns_share_a_colour_and_a_label():
    result = run(b=np.column_stack([PROBLEM.b, 2 * PROBLEM.b]))
    ax = convergence(result)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.history.residual_norm[:, 1])
    assert ax.lines[0].get_color() == ax.lines[1].get_color()
    assert legend(ax) == ["grmk"]


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("b", [[0, 0], [1, 2]])
def test_zero_residuals_draw_without_a_warning(b, relative):
    ax = convergence(pykacz.solve(np.eye(2), b, "grmk", history=True), relative=relative)
    ax.figure.savefig(io.BytesIO())
    assert ax.lines[0].get_ydata()[-1] == 0


def only_errors():
    return pykacz.solve(np.eye(2), [3, 4], "grmk", x_true=[3, 4], history="error")


def test_a_history_of_the_error_alone():
    ax = convergence(only_errors(), quantity="error")
    assert list(ax.lines[0].get_ydata()) == [5, 3, 0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda: {"results": run(history=False)}, ValueError, "history=True"),
        (lambda: {"results": run(), "quantity": "error"}, ValueError, "x_true"),
        (lambda: {"results": only_errors()}, ValueError, "quantity='error'"),
        (lambda: {"results": run(), "quantity": "rate"}, ValueError, "quantity must be"),
        (lambda: {"results": run(), "against": "seconds"}, ValueError, "against must be"),
        (lambda: {"results": run(), "ax": [1, 2]}, TypeError, "ax must be"),
        (lambda: {"results": []}, ValueError, "empty"),
        (lambda: {"results": run().history}, TypeError, "not History"),
    ],
)
def test_bad_input_leaves_no_figure_open(arguments, error, message):
    with pytest.raises(error, match=message):
        convergence(**arguments())
    assert not pyplot.get_fignums()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        convergence(run())
