"""Draw the ten figures of Zhang and Li's paper, and check its claims over several seeds."""

import argparse
import sys
from pathlib import Path

try:
    from tqdm import tqdm

    from ..report import machine_description, replace_section
    from . import figures, tables, unequal_rows
    from .experiments import FULL, QUICK, experiments
except ModuleNotFoundError as error:
    sys.exit(f'{error}. The experiments need: pip install -e ".[plot,progress]"')

ROOT = Path(__file__).parent.parent.parent
PAGE = ROOT / "docs" / "paper.md"


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small matrices and two seeds")
    parser.add_argument(
        "--seeds", type=int, metavar="N", help=f"matrices of each kind; by default {FULL.seeds}"
    )
    place = parser.add_mutually_exclusive_group()
    place.add_argument(
        "--write", action="store_true", help="replace the figures and tables of docs/paper.md"
    )
    place.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        default=ROOT / "build" / "paper",
        help="the folder for the figures; by default build/paper",
    )
    options = parser.parse_args(arguments)
    if options.seeds is not None and options.seeds < 2:
        parser.error("--seeds must be at least 2, for a confidence interval")
    if options.write:
        options.output = PAGE.parent / "figures"
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder for the figures: {error}")
    return options


def run_trials(plan):
    """Seed by seed, so that a change in the machine's load falls on all experiments alike."""
    trials = {case: [] for case in experiments(plan)}
    with tqdm(total=plan.seeds * len(trials), unit="trial", smoothing=0) as bar:
        for seed in range(plan.seeds):
            for case, own in trials.items():
                bar.set_description(f"seed {seed}, figure {case.figure:2}")
                own.append(case.trial(seed, plan))
                bar.update()
    return trials


def main(arguments=None):
    options = parse(arguments)
    plan = QUICK if options.quick else FULL
    plan = plan._replace(seeds=options.seeds or plan.seeds)
    trials = run_trials(plan)
    figures.draw_all(trials, options.output)
    setting = (
        f"Seeds 0 to {plan.seeds - 1}, and {plan.runs_for_a_rate} runs for each expectation. "
        f"{machine_description()}\n{tables.cost_of_recording(trials)}"
    )
    if options.quick:
        setting += " From `--quick`: these are not the paper's sizes."
    sections = {
        "setting": setting,
        "claims": tables.claims(trials),
        "unequal-rows": unequal_rows.table(plan),
    }
    for name, text in sections.items():
        print(f"\n{text}")
        if options.write:
            replace_section(PAGE, name, text)
    print(f"\nThe figures are in {options.output}.")


if __name__ == "__main__":
    main()
