"""A rank's share of the machine that it runs on."""

import collections
import os
from fractions import Fraction
from typing import NamedTuple

from .._support.machine import usable_cores
from ._ranks import Ranks


class Share(NamedTuple):
    threads: int
    ranks_on_machine: int


def share_of_machine(ranks: Ranks) -> Share:
    if hasattr(os, "sched_getaffinity"):
        own = os.sched_getaffinity(0)
    else:
        own = set(range(os.cpu_count() or 1))
    places = ranks.gather((ranks.machine, own))
    neighbours = [cores for machine, cores in places if machine == ranks.machine]
    return Share(fair_threads(own, neighbours, usable_cores()), len(neighbours))


def fair_threads(own: set[int], neighbours: list[set[int]], usable: int) -> int:
    """Each core is divided among the ranks that may run on it. `neighbours` includes `own`."""
    users = collections.Counter(core for cores in neighbours for core in cores)
    threads = int(sum(Fraction(1, users[core]) for core in own))
    if usable < len(own):  # a container's quota, which is for all of its processes
        threads = min(threads, usable // len(neighbours))
    return max(threads, 1)
