"""The long soak. It prints its counts, and each failing case as code that replays it."""

import argparse
import sys
import time
from collections import Counter, defaultdict, deque
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from itertools import islice

from threadpoolctl import threadpool_limits

from tests.soak.families import FAMILIES
from tests.soak.runner import cases, run_case
from tests.soak.script import OUTCOMES

# Enough that passing cases to a worker costs little beside running them.
CASES_A_BATCH = 20


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--queries", type=int, default=200_000, help="stop after this many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes to use")
    parser.add_argument("--family", choices=FAMILIES, action="append", help="run only this")
    parser.add_argument("--case", metavar="FAMILY:SEED", help="run one case, and show it in full")
    parser.add_argument("--show", type=int, default=3, help="failing cases to print a family")
    parser.add_argument("--plain", action="store_true", help="stay at unit scale")
    options = parser.parse_args(arguments)
    if options.case:
        family, _, seed = options.case.partition(":")
        if family not in FAMILIES or not seed.isdigit():
            parser.error(f"--case must be like touching:17, with a family of {list(FAMILIES)}")
        options.case = family, int(seed)
    return options


def run_batch(batch, plain):
    with threadpool_limits(1):
        return [run_case(family, seed, plain=plain) for family, seed in batch]


def endless_results(options):
    """Yield results in the order of the cases, so that the counts do not depend on the jobs."""
    waiting = cases(options.seed, options.family or list(FAMILIES))
    with ProcessPoolExecutor(options.jobs) as pool:
        running = deque()
        try:
            while True:
                batch = list(islice(waiting, CASES_A_BATCH))
                running.append(pool.submit(run_batch, batch, options.plain))
                if len(running) > 4 * options.jobs:
                    yield from running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def soak(options):
    results, queries = [], 0
    with closing(endless_results(options)) as stream:
        while queries < options.queries:
            results.append(next(stream))
            queries += results[-1].counts.total()
    return results


def print_failures(results, most):
    shown = Counter()
    for result in results:
        if result.failures and shown[result.family] < most:
            shown[result.family] += 1
            failure = result.failures[0]
            print(f"# --case {result.family}:{result.seed}: {failure.query} is {failure.outcome}")
            print(failure.code, end="\n\n")


def print_tally(results):
    tally = Counter(
        (result.family, failure.query, failure.outcome)
        for result in results
        for failure in result.failures
    )
    for (family, query, outcome), count in sorted(tally.items()):
        print(f"{family:<18}{query:<26}{outcome:<10}{count:>6}")
    if tally:
        print()


def print_counts(results):
    groups = defaultdict(list)
    for result in results:
        groups[result.family].append(result)
    groups["all"] = results
    print(f"{'family':<18}" + "".join(f"{title:>10}" for title in ("cases", "queries", *OUTCOMES)))
    for family, group in groups.items():
        counts = sum((result.counts for result in group), Counter())
        numbers = len(group), counts.total(), *(counts[outcome] for outcome in OUTCOMES)
        print(f"{family:<18}" + "".join(f"{number:>10,}" for number in numbers))


def main(arguments=None):
    options = parse(arguments)
    start = time.monotonic()
    if options.case:
        results = [run_case(*options.case, plain=options.plain, history=True)]
    else:
        results = soak(options)
    seconds = time.monotonic() - start
    print_failures(results, options.show)
    print_tally(results)
    print_counts(results)
    queries = sum(result.counts.total() for result in results)
    print(f"\n{seconds:.0f} s, {queries / seconds:.0f} queries a second")
    return int(any(result.failures for result in results))


if __name__ == "__main__":
    sys.exit(main())
