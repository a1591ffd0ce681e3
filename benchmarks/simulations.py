"""Bias, RMSE and coverage in the simulation studies: python benchmarks/simulations.py [STUDY ...]

Replicate r of every cell has the seed r. Each is stored as it ends, so a run that is stopped goes
on where it was. The default store is named by the code, so that a change to it starts afresh.
"""

import argparse
import hashlib
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import qmix

import curve_designs
import designs
import effects_designs
import limit_designs
import nested_designs

STUDIES = designs.STUDIES | effects_designs.STUDIES | limit_designs.STUDIES | nested_designs.STUDIES
STUDIES |= curve_designs.STUDIES
HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "simulations.md"


def default_store():
    sources = [*sorted(Path(qmix.__file__).parent.rglob("*.py")), *sorted(HERE.glob("*designs.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return HERE / ".simulations" / digest[:10]


def replicate(design, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The outcomes count the fits that fail.
        return seed, design(seed)


def run_cell(design, path, replicates, jobs=1):
    """Run the replicates that the file lacks, and return the outcomes of all."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    lines = [line for line in lines if line.endswith("\n")]  # A stop may cut the last one.
    done = dict(map(json.loads, lines))
    seeds = [seed for seed in range(replicates) if seed not in done]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.truncate(len("".join(lines)))
        tasks = Parallel(jobs, return_as="generator")(delayed(replicate)(design, s) for s in seeds)
        for seed, found in tqdm(tasks, path.stem, len(seeds), leave=False, disable=None):
            done[seed] = found
            print(json.dumps([seed, found]), file=file, flush=True)
    rows = [row for seed in range(replicates) for row in done[seed]]
    return pd.DataFrame(rows, columns=["method", "q", "term", "error", "covered"])


def measures(found):
    """Return each method's, quantile's and term's measures, with Monte Carlo errors."""

    def of(rows):
        errors, count, covered = rows.error.dropna(), rows.error.count(), rows.covered.mean()
        rmse = np.sqrt((errors**2).mean())
        values = {
            "fits": count,
            "bias": errors.mean(),
            "bias_mc": errors.sem(),
            "sd": errors.std(),
            "rmse": rmse,
            "rmse_mc": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
            "covered": covered,
            "covered_mc": np.sqrt(covered * (1 - covered) / count),
        }
        return pd.Series(values)

    return found.groupby(["method", "q", "term"], sort=False)[["error", "covered"]].apply(of)


def _cells(row):
    digits = max(1 - int(np.floor(np.log10(row.rmse))), 0) + 1
    return {
        "Bias": f"{row.bias:.{digits}f} ({row.bias_mc:.{digits}f})",
        "Bias / SD": f"{row.bias / row.sd:.2f}",
        "RMSE": f"{row.rmse:.{digits}f} ({row.rmse_mc:.{digits}f})",
        "Cover %": f"{100 * row.covered:.1f} ({100 * row.covered_mc:.1f})",
    }


def lines_of(settings, table):
    """Yield a cell's lines. Where there is a marginal share, one line has all three terms."""
    for (method, q), part in table.groupby(["method", "q"], sort=False):
        head, part = {**settings, "q": q, "Method": method}, part.droplevel(["method", "q"])
        if "share" in part.index:
            level, share = part.loc["Intercept"], part.loc["share"]
            yield (
                head
                | {"Fits": int(level.fits)}
                | _cells(part.loc["x"])
                | {
                    "Level: bias / SD": f"{level.bias / level.sd:.2f}",
                    "Level: cover %": f"{100 * level.covered:.1f}",
                    "Marginal share": f"{q + share.bias:.3f}",
                }
            )
        else:
            warned = {}
            if "warned" in part.index:
                warned = {"Warned %": f"{100 * part.bias['warned']:.0f}"}
            for term, row in part.drop("warned", errors="ignore").iterrows():
                yield head | {"Term": term, "Fits": int(row.fits)} | _cells(row) | warned


def markdown(lines):
    rows = [list(lines[0]), ["---"] * len(lines[0]), *(line.values() for line in lines)]
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in rows)


def with_table(page, name, table):
    """Put a table under its mark. Without a blank line, what follows would be read as its rows."""
    mark = f"<!-- {name} -->"
    before, after = re.split(rf"{mark}\n*(?:\|.*\n)*\n*", page)
    return f"{before}{mark}\n\n{table}\n{after}".rstrip("\n") + "\n"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"by default all: {', '.join(STUDIES)}")
    parser.add_argument("--replicates", type=int, help="for each cell, in place of the study's own")
    parser.add_argument("--store", type=Path, default=default_store())
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}")
    for name in options.studies or STUDIES:
        (replicates, cells), lines = STUDIES[name], []
        for settings, design in cells:
            path = options.store / f"{'_'.join(map(str, [name, *settings.values()]))}.jsonl"
            found = run_cell(design, path, options.replicates or replicates, options.jobs)
            lines += lines_of(settings, measures(found))
        print(f"{name}\n\n{markdown(lines)}", flush=True)
        if options.write:
            PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, markdown(lines)), "utf-8")


if __name__ == "__main__":
    main()
