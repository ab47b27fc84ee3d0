"""The names, signatures, flags and exit codes of the releases keep working.

The releases are commits 038e112, 366869e and 2b30f7e.

Add to these tables when something new is released, and never change what they hold.
"""

import dataclasses
import inspect
import json
import operator
import subprocess
import sys

import numpy as np
import pytest

import pykacz
from pykacz._cli import main

OF_THE_SOLVER = "damp=0.0, backend='auto', workers=None, max_memory=None"
OF_A_SOLVE = (
    "x0=None, bounds=None, rtol=1e-5, atol=0.0, maxiter=None, max_time=None, x_true=None, "
    "stop='residual', rng=None, callback=None, history=False, report_every=1, progress=False"
)
METHODS = {
    "auto": ("Auto", ""),
    "cgls": ("CGLS", ""),
    "grmk": ("GRMK", "theta=0.5"),
    "grk": ("GRK", "theta=0.5"),
    "motzkin": ("Motzkin", ""),
    "max-distance": ("MaxDistance", ""),
    "gmbk": ("GMBK", "theta=0.5, xi=None, update='project', weights=None"),
    "gdbk": ("GDBK", "theta=0.5, update='project', weights=None"),
    "gbk": ("GBK", "eta=0.5, update='project', weights=None"),
    "cyclic": ("Cyclic", "order=None, relaxation=1.0"),
    "rk": ("RK", "p=None, relaxation=1.0"),
    "skm": ("SKM", "sample_size=16"),
    "quantile": ("Quantile", "q=0.7, sample_size=100"),
}
DATACLASSES = {
    **dict(METHODS.values()),
    "Result": "x, converged, status, message, iterations, residual_norm, method, backend, "
    "elapsed, history",
    "History": "iteration, time, residual_norm, error_norm, rows, method, damp",
}
SIGNATURES = {
    **DATACLASSES,
    "solve": f"A, b, method='auto', *, {OF_THE_SOLVER}, {OF_A_SOLVE}",
    "Solver": f"A, method='auto', *, {OF_THE_SOLVER}",
    "Solver.solve": f"self, b, *, {OF_A_SOLVE}",
    "show_config": "",
    "io.read_matrix": "path, *, variable=None, mmap=False",
    "io.read_vector": "path, *, variable=None",
    "io.write_vector": "path, x",
    "mpi.solve": f"A_local, b_local, method='auto', *, comm=None, {OF_THE_SOLVER}, {OF_A_SOLVE}",
    "plot.convergence": "results, against='iteration', ax=None, *, quantity='residual', "
    "relative=False",
    "problems.Problem": "name, A, x_generating, onto_row_space",
    "problems.gaussian": "m, n, rng=None",
    "problems.uniform": "m, n, rng=None",
    "problems.sprand": "m, n, density, rc, rng=None",
    "problems.sprandn": "m, n, density, rc, rng=None",
    "problems.mk9_b3": "rng=None",
    "problems.tomography": "size, angles",
    "theory.convergence_factor": "A, method, *, first_step=False, lambda_min=None",
    "theory.step_factors": "A, result, *, b=None, x0=None, lambda_min=None",
    "theory.observed_rate": "results",
    "theory.smallest_positive_eigenvalue": "A",
}

# What commit 366869e added or extended.
OF_THE_LATER_SOLVER = OF_THE_SOLVER.replace(
    "backend", "row_weights=None, real=False, M='auto', backend"
)
OF_A_LATER_SOLVE = OF_A_SOLVE.replace("rng", "prox=None, rng")
METHODS_366869E = {
    "cyclic": ("Cyclic", "order=None, relaxation=1.0, skip_below=0.0"),
    "rk": ("RK", "p=None, relaxation=1.0, skip_below=0.0"),
    "sirt": ("SIRT", "relaxation=1.0"),
    "sart": ("SART", "blocks=None, relaxation=1.0"),
}
DATACLASSES_366869E = {**dict(METHODS_366869E.values()), "CustomRule": "select, update='project'"}
SIGNATURES_366869E = {
    **DATACLASSES_366869E,
    "solve": f"A, b, method='auto', *, {OF_THE_LATER_SOLVER}, {OF_A_LATER_SOLVE}",
    "Solver": f"A, method='auto', *, {OF_THE_LATER_SOLVER}",
    "Solver.solve": f"self, b, *, {OF_A_LATER_SOLVE}",
    "io.read_matrix": "path, *, variable=None, mmap=False, header=None, index=None, format=None",
    "io.read_vector": "path, *, variable=None, header=None, index=None",
    "mpi.solve": f"A_local, b_local, method='auto', *, comm=None, {OF_THE_LATER_SOLVER}, "
    + OF_A_SOLVE,
}

# What commit 2b30f7e added or extended.
OF_A_MOVE = "relaxation=1.0, momentum=0.0, shrink=0.0"
OF_A_JUDGED_SOLVE = f"{OF_A_LATER_SOLVE}, loss='squares', diagnose=False"
METHODS_2B30F7E = {
    "auto": ("Auto", "ill_posed=None"),
    "grmk": ("GRMK", f"theta=0.5, {OF_A_MOVE}"),
    "grk": ("GRK", f"theta=0.5, {OF_A_MOVE}"),
    "motzkin": ("Motzkin", OF_A_MOVE),
    "max-distance": ("MaxDistance", OF_A_MOVE),
    "gmbk": ("GMBK", f"theta=0.5, xi=None, update='project', weights=None, {OF_A_MOVE}"),
    "gdbk": ("GDBK", f"theta=0.5, update='project', weights=None, {OF_A_MOVE}"),
    "gbk": ("GBK", f"eta=0.5, update='project', weights=None, {OF_A_MOVE}"),
    "cyclic": ("Cyclic", "order=None, relaxation=1.0, skip_below=0.0, momentum=0.0, shrink=0.0"),
    "rk": ("RK", "p=None, relaxation=1.0, skip_below=0.0, momentum=0.0, shrink=0.0"),
    "skm": ("SKM", f"sample_size=16, {OF_A_MOVE}"),
    "quantile": ("Quantile", f"q=0.7, sample_size=100, {OF_A_MOVE}"),
    "fdbk": ("FDBK", f"theta=0.5, {OF_A_MOVE}"),
    "rbk": ("RBK", f"blocks=None, update='project', {OF_A_MOVE}"),
    "rek": ("Extended", "method='rk'"),
    "rgs": ("Coordinate", "method='rk'"),
}
DATACLASSES_2B30F7E = {
    **dict(METHODS_2B30F7E.values()),
    "CustomRule": f"select, update='project', {OF_A_MOVE}, factory=False",
    "Result": f"{DATACLASSES['Result']}, plan=(), diagnosis=None, robust_weights=None",
    "Diagnosis": "rank, condition, unidentified, standard_errors, indices, values, at_bound, "
    "noise, degrees_of_freedom, estimated=(), names=None",
    "DampingPath": "strengths, x, residual_norms, penalty_norms, effective_unknowns, gcv, "
    "converged, best_index, best, method, is_estimated",
    "Interval": "lower=None, upper=None",
    "Runs": "results, seeds",
}
SIGNATURES_2B30F7E = {
    **DATACLASSES_2B30F7E,
    "solve": f"A, b, method='auto', *, {OF_THE_LATER_SOLVER}, {OF_A_JUDGED_SOLVE}",
    "Solver.solve": f"self, b, *, {OF_A_JUDGED_SOLVE}",
    "Stage": "name, reason, iterations, seconds",
    "Diagnosis.to_string": "self, whole=True",
    "damping_path": "A, b, strengths=None, *, penalty=None, row_weights=None, real=False, "
    "backend='auto', workers=None, max_memory=None, rtol=1e-5, maxiter=None, max_time=None",
    "Stream": "n",
    "Stream.add": "self, A, b, row_weights=None",
    "Stream.merge": "self, other",
    "Stream.solve": "self, *, damp=0.0, bounds=None, diagnose=False, real=False, rtol=1e-5, "
    "atol=0.0, max_time=None, backend='auto', max_memory=None",
    "compare": "problems, methods, *, runs=10, rng=None, history=True, report_every=None, "
    "progress=False, **options",
    "Comparison": "runs",
    "Comparison.of": "self, problem",
    "Comparison.to_latex": "self, path=None",
    "Comparison.to_csv": "self, path=None",
    "plot.l_curve": "path, ax=None",
}

ALL_SIGNATURES = [*SIGNATURES.items(), *SIGNATURES_366869E.items(), *SIGNATURES_2B30F7E.items()]
ALL_DATACLASSES = [*DATACLASSES.items(), *DATACLASSES_366869E.items(), *DATACLASSES_2B30F7E.items()]
ALL_METHODS = METHODS | METHODS_366869E | METHODS_2B30F7E


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [parameter.replace(annotation=parameter.empty) for parameter in listed]


def assert_extends(function, released):
    """New parameters need defaults, and may not come before one that is passed by position."""
    old, new = parameters(eval(f"lambda {released}: None")), parameters(function)
    assert [parameter for parameter in new if parameter in old] == old
    assert all(each.default is not each.empty for each in new if each not in old)
    positional = [each for each in old if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert new[: len(positional)] == positional


@pytest.mark.parametrize(("name", "released"), ALL_SIGNATURES)
def test_signature(name, released):
    assert_extends(operator.attrgetter(name)(pykacz), released)


@pytest.mark.parametrize(
    "changed",
    ["a, *, c=2", "a, b=3, *, c=2", "a, *, b=1, c=2", "a, d=0, b=1, *, c=2", "a, b=1, *, c=2, d"],
)
def test_a_broken_signature_is_noticed(changed):
    with pytest.raises(AssertionError):
        assert_extends(eval(f"lambda {changed}: None"), "a, b=1, *, c=2")


def test_names_are_exported():
    for path in {*dict(ALL_SIGNATURES), "Status", "ConvergenceWarning", "Plan"}:
        owner, _, name = path.partition(".")
        if inspect.ismodule(module := getattr(pykacz, owner)):
            assert name in module.__all__
        else:
            assert owner in pykacz.__all__
    assert issubclass(pykacz.ConvergenceWarning, RuntimeWarning)
    assert pykacz.__version__[0].isdigit()


@pytest.mark.parametrize(("name", "fields"), ALL_DATACLASSES)
def test_fields_of_the_frozen_dataclasses(name, fields):
    kind = getattr(pykacz, name)
    released = [each.name for each in parameters(eval(f"lambda {fields}: None"))]
    assert [field.name for field in dataclasses.fields(kind)][: len(released)] == released
    assert kind.__dataclass_params__.frozen


@pytest.mark.parametrize("name", ALL_METHODS)
def test_name_of_a_method(name):
    history = pykacz.solve([[2.0]], [4.0], name, history=True).history
    assert history.method == getattr(pykacz, ALL_METHODS[name][0])()


@pytest.mark.parametrize("name", ["grcd", "extended-grk", "coordinate-gmbk"])
def test_name_of_a_wrapped_method(name):
    assert pykacz.solve([[2.0]], [4.0], name).method == name


def test_members_of_status():
    for name in ("CONVERGED", "LEAST_SQUARES", "MAX_ITER", "MAX_TIME", "STALLED", "STOPPED"):
        assert pykacz.Status[name].value == name.lower()
    assert pykacz.Status.NOISE_LEVEL.value == "noise_level"


def test_attributes_of_a_problem():
    scan = pykacz.problems.tomography(4, 8)
    assert scan.name == "tomography"
    np.testing.assert_array_equal(scan.phantom.ravel(), scan.x_generating)
    np.testing.assert_allclose(scan.A @ scan.x_true, scan.b, atol=1e-10)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A system whose solution is all ones, in the current folder."""
    monkeypatch.chdir(tmp_path)
    A = np.random.default_rng(0).standard_normal((30, 3))
    arrays = {"A": A, "b": A.sum(axis=1), "x": np.ones(3), "p": np.ones(30), "rows": np.arange(30)}
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    np.savez("both.npz", left=A, right=arrays["b"])
    np.save("L.npy", np.diff(np.eye(3), axis=0))
    np.save("M.npy", np.linalg.inv(A.T @ A))
    np.save("blocks.npy", np.arange(30) % 3)
    for name in ("A", "b"):
        table = np.column_stack([np.arange(30), arrays[name]])
        labels = ",".join(["row", *"uvw"][: table.shape[1]])
        np.savetxt(f"{name}.csv", arrays[name], delimiter=",")
        np.savetxt(f"labelled_{name}.csv", table, delimiter=",", header=labels, comments="")
    entries = [[f"{j + 1}:{value}" for j, value in enumerate(row)] for row in A]
    lines = [" ".join([str(value), *row]) for value, row in zip(arrays["b"], entries, strict=True)]
    (tmp_path / "libsvm.txt").write_text("\n".join(lines), "utf-8")
    triplets = [f"{i + 1} {j + 1} {value}" for (i, j), value in np.ndenumerate(A)]
    (tmp_path / "triplets.txt").write_text("\n".join(triplets), "utf-8")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("command", ["solve", "compare"])
@pytest.mark.parametrize(
    "words",
    [
        "both.npz --variable left --rhs-variable right -m auto",
        "A.npy --random-rhs --seed 3 --method auto --progress",
        "A.npy b.npy -m auto --damp 0.5 --bounds -inf 2 --x0 x.npy --no-progress",
        "A.npy b.npy -m cgls --rtol 1e-3 --atol 1e-9 --maxiter 50 --max-time 600",
        "A.npy b.npy -m grk --x-true x.npy --stop error --theta 0.9",
        "A.npy b.npy -m gmbk --backend python --workers 1 --max-memory 50MB --xi 0.5",
        "A.npy b.npy -m gbk --eta 0.9 --update average --weights uniform",
        "A.npy b.npy -m gmbk:xi=0.5,update=average",
        "A.npy b.npy -m cyclic --order rows.npy --relaxation 1.2",
        "A.npy b.npy -m rk --p p.npy",
        "A.npy b.npy -m quantile --q 0.9 --sample-size 20",
        "gaussian-20x3 -m auto",
        # These came with commit 366869e.
        "A.npy b.npy -m auto --damp L.npy --row-weights p.npy --real -M auto",
        "A.npy b.npy -m auto --damp x.npy -M none --bounds none x.npy",
        "A.npy b.npy -m cgls --preconditioner columns",
        "A.npy b.npy -m cgls --preconditioner M.npy",
        "A.npy b.npy -m cgls --stop noise",
        "A.npy b.npy -m cyclic --order shuffle --skip-below 0.01",
        "A.npy b.npy -m sirt --relaxation 1.5",
        "A.npy b.npy -m sart --blocks 10",
        "A.npy b.npy -m sart --blocks blocks.npy",
        "A.csv b.csv -m auto --no-header --no-index --no-rhs-header --no-rhs-index --format table",
        "labelled_A.csv labelled_b.csv -m auto --header --index --rhs-header --rhs-index",
        "libsvm.txt -m auto --format libsvm",
        "triplets.txt b.npy -m auto --format triplets",
        "tomography-4x8 -m auto",
        # These came with commit 2b30f7e.
        "A.npy b.npy -m auto --ill-posed no",
        "A.npy b.npy -m grk --relaxation 0.9 --momentum 0.1 --shrink 0.1",
        "A.npy b.npy -m rk --momentum adaptive",
        "A.npy b.npy -m fdbk --theta 0.3",
        "A.npy b.npy -m rbk --blocks 10 --update average",
        "A.npy b.npy -m rek",
        "labelled_A.csv -m auto --target w --columns u,v --intercept",
        "labelled_A.csv -m auto --target -1 --exclude row",
    ],
)
def test_flags_of_both_commands(command, words, capsys):
    assert main([command, *words.split(), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    report = printed if command == "solve" else printed[0]
    released = "converged status message iterations residual_norm method backend elapsed"
    assert set(report) >= set(released.split())
    assert report["converged"] is True
    assert ("error_norm" in report) or "--x-true" not in words
    assert ("label" in report) or command == "solve"


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    "words",
    [
        "--explain",
        "--interval b b",
        "--loss huber",
        "--diagnose",
        "--diagnose-entries 0,2",
        "--choose-damp",
        "--strengths 1e-6,1",
    ],
)
def test_flags_of_solve(words):
    assert main(["solve", "A.npy", "b.npy", *words.split(), "-o", "found.npy"]) == 0
    np.testing.assert_allclose(np.load("found.npy"), np.ones(3), rtol=1e-2)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("flag", ["-o", "--output"])
def test_flag_for_the_output(flag):
    assert main(["solve", "A.npy", "b.npy", flag, "found.npy"]) == 0
    np.testing.assert_allclose(np.load("found.npy"), np.ones(3), rtol=1e-3)


@pytest.mark.usefixtures("files")
def test_flags_of_compare(tmp_path):
    pytest.importorskip("matplotlib")
    assert main(["compare", "A.npy", "--methods", "grk", "rk", "--plot", "runs.svg"]) == 0
    assert "<svg" in (tmp_path / "runs.svg").read_text("utf-8")
    assert main(["compare", "A.npy", "-m", "grk", "--runs", "2", "--table", "runs.tex"]) == 0
    assert "tabular" in (tmp_path / "runs.tex").read_text("utf-8")


@pytest.mark.parametrize("command", [[], ["solve"], ["compare"]])
@pytest.mark.parametrize("flag", ["-h", "--help", "--version"])
def test_flags_that_only_print(command, flag, capsys):
    assert main([*command, flag]) == 0
    assert "pykacz" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "code"), [("", 0), ("--rtol 0 --maxiter 1", 1), ("--method nothing", 2)]
)
def test_exit_code_of_the_process(words, code):
    command = [sys.executable, "-m", "pykacz", "solve", "gaussian-20x3", *words.split()]
    assert subprocess.run(command, capture_output=True, timeout=120).returncode == code


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (BrokenPipeError, 141)])
def test_exit_code_after_a_signal(error, code, capsys, monkeypatch):
    def write(text):
        raise error

    monkeypatch.setattr(sys.stdout, "write", write)
    assert main(["solve", "gaussian-20x3"]) == code
