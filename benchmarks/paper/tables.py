"""The tables of docs/experiments.md. Each replaces what stands between its two markers."""

import math
import re

from . import experiments as ex

MASSES = ("lumped", "consistent")
FITTED = 3  # Rates are limits, so they are fitted to this many of the finest meshes.


def name(case):
    return f"ν = {case.nu:g}, a = π/{math.pi / case.practical_range:.0f}"


def rate(result, key="errors", last=FITTED):
    return f"{ex.fitted_rate(result['sizes'][-last:], result[key][-last:]):.2f}"


def table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def truncation(results):
    pairs = zip(ex.SPHERE_CASES, results["truncation"], strict=True)
    rows = [(name(case), f"{case.nu / 2:g}", rate(result, last=4)) for case, result in pairs]
    return table(("Field", "Expected, ν/2", "Fitted, n ≥ 1,000"), rows)


def sphere(results):
    rows = [
        (mass, name(case), f"{case.nu:g}", rate(r, last=len(r["sizes"])), rate(r), rate(r, "variance_errors"))
        for mass in MASSES
        for case, r in zip(ex.SPHERE_CASES, results[mass], strict=True)
    ]
    return table(
        ("Mass", "Field", "Expected, ν", "Meridian, all five", "Meridian, finest three", "Pole, finest three"), rows
    )


def cost(results):
    rows = []
    for mass in MASSES:
        for case, result in zip(ex.SPHERE_CASES, results[mass], strict=True):
            times = [f" ({1e3 * seconds:,.{int(seconds < 0.01)}f} ms)" for seconds in result["seconds"]]
            times += [""] * (len(result["degrees"]) - len(times))
            rows.append((mass, name(case), *(f"{k:,}{t}" for k, t in zip(result["degrees"], times, strict=True))))
    header = ("Mass", "Field", *(f"n = {size:,}" for size in results["lumped"][0]["sizes"]))
    return f"{table(header, rows)}\n\nMeasured on {results['machine']}."


def hyperboloid(results):
    result = results["hyperboloid"]
    row = (f"{result['reference_size']:,}", 1, rate(result), f"{result['errors'][-1]:.1e}")
    return table(("Vertices of the reference", "Expected", "Fitted", f"Error at n = {result['sizes'][-1]:,}"), [row])


def polynomial(results):
    rows = []
    for result in results["polynomial"]:
        top, degrees, errors = result["harmonic_degree"], result["degrees"], result["errors"]
        decays = ex.expected_decay(ex.POLYNOMIAL_CASE, top), ex.fitted_decay(degrees, errors)
        rows.append((f"{(top + 1) ** 2:,}", *(f"{decay:.3g}" for decay in decays), f"{errors[-1]:.0e}"))
    return table(("n", "Expected r", "Fitted r", f"Squared error at K = {degrees[-1]:,}"), rows)


def write(results, page):
    text = page.read_text(encoding="utf-8")
    for make in (truncation, sphere, cost, hyperboloid, polynomial):
        start, end, body = f"<!-- {make.__name__} -->", f"<!-- /{make.__name__} -->", make(results)
        text, found = re.subn(f"{start}.*?{end}", f"{start}\n\n{body}\n\n{end}", text, flags=re.DOTALL)
        if not found:
            raise ValueError(f"{page} has no {start} ... {end}.")
        print(f"\n{make.__name__}\n{body}")
    page.write_text(text, encoding="utf-8")
