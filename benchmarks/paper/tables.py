"""The paper's claims against our measurements. `trials` maps an experiment to its trials."""

import numpy as np

from ..report import markdown_table
from .experiments import Race
from .verdicts import FAILS, HOLDS, Ratio, almost_one, below

# A bound is "quite loose" if it promises less than this share of the observed decrease.
LOOSE = 0.5


def claims(trials):
    def of_figure(number):
        return {case: own for case, own in trials.items() if case.figure == number}

    def of_family(*families):
        return {case: own for case, own in _races(trials).items() if case.family in families}

    single, block, races = of_figure(1), of_figure(2), _races(trials)
    dense, sparse = of_family("dense", "mk9-b3"), of_family("sparse")
    checks = [
        ("Theorem 1 bounds each GRMK step", single, _bound_holds),
        ("Theorem 2 bounds each GMBK step", block, _bound_holds),
        ("GRMK's factor is larger than GRK's", single, _factor_is_larger),
        ("The factors are loose bounds", single, _factor_is_loose),
        ("GRMK's observed rate is a little better than GRK's", single, _rate_is_better),
        ("GMBK's and GDBK's rates are almost the same", block, _block_rates_agree),
        ("GRMK and GRK perform almost the same", dense, _agree("grmk", "grk")),
        ("GRMK is faster than GRK on sparse matrices", sparse, _is_faster),
        ("GMBK and GDBK perform almost the same", races, _agree("gmbk", "gdbk")),
    ]
    rows = [
        ("" if place else claim, case.name, *check(own))
        for claim, cases, check in checks
        for place, (case, own) in enumerate(cases.items())
    ]
    rows.append(("GMBK needs no more steps than GRMK", "Figures 3 to 10", *_fewer_steps(races)))
    return markdown_table(["claim", "problem", "measured", "verdict"], rows)


def cost_of_recording(trials):
    """How far the time axes of the figures are from the times behind the claims."""
    ratios = [Ratio.of(map(_recorded_over_plain, own)).mean for own in _races(trials).values()]
    return (
        "The claims time plain solves. The figures' solves record a history, and take "
        f"{min(ratios):.2f} to {max(ratios):.2f} times as long."
    )


def _races(trials):
    return {case: own for case, own in trials.items() if isinstance(case, Race)}


def _recorded_over_plain(trial):
    results = (result for timed in trial.values() for result in timed.runs.results)
    shares = [result.history.time[-1] / result.elapsed for result in results]
    return np.exp(np.log(shares).mean())


def _bound_holds(trials):
    above = sum(trial.steps_above_bound for trial in trials)
    checked = sum(trial.steps_checked for trial in trials)
    return f"{above} of {checked} steps above it", FAILS if above else HOLDS


def _mean_log(factors):
    return np.log(factors).mean()


def _factor_is_larger(trials):
    ratio = Ratio.of(_mean_log(t.factors["grmk"]) / _mean_log(t.factors["grk"]) for t in trials)
    return f"promised decrease {ratio}", below(ratio)


def _factor_is_loose(trials):
    """Judged by GRK's, the sharper of the two."""
    ratio = Ratio.of(_mean_log(t.factors["grk"]) / np.log(t.rates["grk"][-1]) for t in trials)
    return f"GRK's promised / observed decrease {ratio}", below(ratio, LOOSE)


def _steps_for_equal_error(trials, ours, theirs, short_of_the_end=0):
    """log ρₖ of `theirs` over that of `ours`, at the last k that both have in each trial."""

    def share(rates):
        last = max(0, min(map(len, rates.values())) - 1 - short_of_the_end)
        return np.log(rates[theirs][last]) / np.log(rates[ours][last])

    return Ratio.of(share(trial.rates) for trial in trials)


def _rate_is_better(trials):
    ratio = _steps_for_equal_error(trials, "grmk", "grk")
    return f"steps by rate {ratio}", below(ratio)


def _block_rates_agree(trials):
    # A block of n rows or more ends a run at once, and its last rate is only rounding.
    ratio = _steps_for_equal_error(trials, "gmbk", "gdbk", short_of_the_end=1)
    return f"steps by rate {ratio}", almost_one(ratio)


def _steps_and_time(trials, ours, theirs):
    steps = Ratio.of(trial[ours].steps / trial[theirs].steps for trial in trials)
    time = Ratio.of(trial[ours].seconds / trial[theirs].seconds for trial in trials)
    return steps, time, f"steps {steps}, time {time}"


def _agree(ours, theirs):
    def check(trials):
        steps, time, text = _steps_and_time(trials, ours, theirs)
        return text, almost_one(steps, time)

    return check


def _is_faster(trials):
    _, time, text = _steps_and_time(trials, "grmk", "grk")
    return text, below(time)


def _fewer_steps(races):
    most = max(t["gmbk"].steps / t["grmk"].steps for own in races.values() for t in own)
    return f"GMBK / GRMK steps at most {most:.3f}", HOLDS if most <= 1 else FAILS
