"""Run pykacz and its peers side by side, and print the tables of docs/benchmarks.md."""

import argparse
import os
import sys
import time
from pathlib import Path

try:
    from . import (
        best_peer,
        bounded,
        default_solver,
        family,
        forms,
        greedy,
        greedy_steps,
        history,
        judging,
        kernels,
        reading,
        slices,
        summary,
    )
    from .measure import Bench
    from .report import machine_description, read_section, replace_section
except ModuleNotFoundError as error:
    sys.exit(f'{error}. The benchmarks need: pip install -e ".[bench]"')

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
# A section returns its table, or None if it lacks its input.
SECTIONS = {
    "real": best_peer.real,
    "nist": best_peer.nist,
    "auto": default_solver.auto,
    "scaled-by-hand": default_solver.scaled_by_hand,
    "matrices": default_solver.matrices,
    "overhead": default_solver.overhead,
    "several": default_solver.several,
    "nonnegative": bounded.nonnegative,
    "stacking": forms.stacking,
    "operators": forms.operators,
    "slices": slices.together,
    "few-sweeps": slices.few_sweeps,
    "sirt": slices.sirt,
    "greedy": greedy.single_row,
    "gram": greedy.against_gram,
    "blocks": greedy.blocks,
    "greedy-steps": greedy_steps.fixed_steps,
    "max-distance": greedy.max_distance,
    "reuse": greedy.reuse,
    "step-cost": greedy.step_cost,
    "budget": greedy.budget,
    "history": history.cost,
    "family": family.family,
    "published": family.published,
    "inequalities": family.inequalities,
    "judging": judging.against_peers,
    "cyclic": kernels.cyclic,
    "threads": kernels.threads,
    "bandwidth": kernels.bandwidth,
    "reading": reading.against_libraries,
}
_QUICK_NOTE = "From `--quick`: the problems are too small for the times to mean anything."


def parse(arguments):
    listing = "".join(f"\n  {name:16}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"sections:{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    shared = os.environ.get("PYKACZ_SHARED")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default all of them")
    parser.add_argument("--quick", action="store_true", help="small problems, each timed once")
    parser.add_argument(
        "--matrices",
        type=Path,
        metavar="DIR",
        default=Path(shared, "matrices") if shared else None,
        help="a folder of .mat and .mtx files; by default $PYKACZ_SHARED/matrices",
    )
    partial = parser.add_mutually_exclusive_group()
    partial.add_argument("--write", action="store_true", help="put the tables into the page")
    partial.add_argument(
        "--only", default="", metavar="TEXT", help="problems with TEXT in the name"
    )
    options = parser.parse_args(arguments)
    for name in options.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name!r}: choose from {', '.join(SECTIONS)}")
    if options.matrices is None and "matrices" in options.sections:
        parser.error("the section 'matrices' needs --matrices DIR")
    if options.matrices is not None and not options.matrices.is_dir():
        parser.error(f"--matrices: {options.matrices} is not a folder")
    return options


def main(arguments=None):
    """Returns 1 if any answer was wrong."""
    options = parse(arguments)
    bench = Bench(options.quick, options.only, options.matrices)
    machine = machine_description(["kaczmarz-algorithms", "pyamg", "astra-toolbox"])
    print(machine)
    is_other_machine = options.write and read_section(PAGE, "machine") != machine
    if is_other_machine:
        if options.sections:
            sys.exit(
                f"{PAGE.name} was measured on another machine, or with other versions. So that all "
                "its figures can be compared, --write must then run all sections: name none."
            )
        replace_section(PAGE, "machine", machine)
    for name in options.sections or SECTIONS:
        began = time.perf_counter()
        table = SECTIONS[name](bench)
        if table is None:
            needed = "--matrices DIR" if name in ("matrices", "nist") else "astra-toolbox"
            notice = f"Not measured: it needs {needed}."
            print(f"\n## {name}\n\n{notice}")
            if is_other_machine:
                replace_section(PAGE, name, notice)
            continue
        if options.quick:
            table += f"\n\n{_QUICK_NOTE}"
        print(f"  {name} took {time.perf_counter() - began:.1f} s", file=sys.stderr)
        print(f"\n## {name}: {SECTIONS[name].__doc__}\n\n{table}\n", flush=True)
        if options.write:
            replace_section(PAGE, name, table)
    if options.write:
        summary.write(PAGE)
    for failure in bench.failures:
        print(f"Wrong answer: {failure}", file=sys.stderr)
    return int(bool(bench.failures))


if __name__ == "__main__":
    sys.exit(main())
