"""How a chapter shows its results: verdicts, tables and the numbers quoted in its prose.

The regression check compares plain text and nothing else. What is shown here keeps its digits in
HTML, so that a chaotic sample can be read without becoming a baseline.
"""

import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from html import escape
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qilib import checks, record
from qilib.methods.statistics import Estimate, estimate_mean

__all__ = [
    "Criterion",
    "Findings",
    "Table",
    "Verdict",
    "above",
    "below",
    "between",
    "check",
    "every",
    "judge",
    "means",
    "often",
    "quote",
]

MARKS = {True: "✓ met", False: "✗ not met", None: "? too close to call"}

PLACES = {"fig": "Figure", "table": "Table", "sec": "Section", "appendix": "Appendix"}
PAPERS = {
    "kalnay2000": "Kalnay et al. (2000)",
    "pu1997a": "Pu et al. (1997a)",
    "pu1997b": "Pu et al. (1997b)",
    "klinker": "Klinker et al.",
    "hansen2000": "Hansen and Smith (2000)",
}
SOURCE = re.compile(r"(\w+)-(fig(?=\d)|table(?=\d)|sec(?=\d)|appendix$)(\d*)(\w*)")
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Another processor draws another sample. From this many half-widths of the interval away, that
# sample is all but sure to give the same answer.
WIDE_MARGIN = 3.0
FEWEST_FIRM = 5  # samples: fewer may agree by luck, and so make a margin look wide
POWER = (1.96 + 0.84) / 1.96  # half-widths from a threshold, at which four samples in five decide
HOPELESS = 1000  # samples
Judge = TypeVar("Judge", bound=Callable)


@dataclass(frozen=True)
class Criterion:
    """The answer to a test on a sample, from `above`, `below`, `between` or `every`.

    Attributes
    ----------
    met : bool or None
        None if the confidence interval straddles the threshold.
    firm : bool
        Whether the margin is so wide that the regression check may hold the answer fixed.
    cases : tuple of bool
        Whether each sample passes by itself; empty if the test was given only their mean.
    needed : int or None
        If it is too close to call, about how many samples would settle it four times in five,
        supposing that their mean is right. None if the test was given only that mean.
    """

    met: bool | None
    firm: bool
    cases: tuple[bool, ...] = field(default=(), compare=False, repr=False)
    needed: int | None = field(default=None, compare=False, repr=False)

    def __bool__(self) -> bool:
        raise TypeError("a Criterion has three answers: use its .met, or join several with every()")


def above(samples: Any, threshold: float) -> Criterion:
    """Test whether an `Estimate`, or the mean of independent samples (n,), exceeds a threshold."""
    return _beyond(samples, threshold, 1)


def below(samples: Any, threshold: float) -> Criterion:
    """Test the opposite of `above`."""
    return _beyond(samples, threshold, -1)


def _beyond(samples: Any, threshold: float, sign: int) -> Criterion:
    if isinstance(samples, Estimate):
        return _compared(samples, threshold, sign)
    test = _compared(estimate_mean(samples), threshold, sign, len(samples))
    return replace(test, cases=tuple((sign * (np.asarray(samples) - threshold) > 0).tolist()))


def _compared(estimate: Estimate, threshold: float, sign: int, count: int = 0) -> Criterion:
    distance = abs(estimate.mean - threshold)
    met = estimate.above(threshold) if sign > 0 else estimate.below(threshold)
    if met is not None:
        wide = distance > WIDE_MARGIN * estimate.margin
        return Criterion(bool(met), bool(wide and not 0 < count < FEWEST_FIRM))
    if not count:
        return Criterion(None, False)
    # A margin shrinks as one over the root of the count.
    times = (POWER * estimate.margin / distance) ** 2 if distance else np.inf
    return Criterion(None, False, needed=int(min(np.ceil(count * times), HOPELESS)))


def often(outcomes: Any, share: float = 0.5) -> Criterion:
    """Test whether independent outcomes, True or False, are True in over ``share`` of all cases.

    The interval is the exact binomial one, so with the default this is the sign test.
    """
    if (given := np.ravel(outcomes)).dtype != bool:
        raise ValueError(f"outcomes must be True or False, not of type {given.dtype}")
    if checks.positive("share", share) >= 1:
        raise ValueError(f"share must be less than 1, not {share}")
    wins, losses = given.sum(), (~given).sum()
    low = special.betaincinv(wins, losses + 1, 0.025) if wins else 0.0
    high = special.betaincinv(wins + 1, losses, 0.975) if losses else 1.0
    return _compared(Estimate((low + high) / 2, (high - low) / 2), share, 1, given.size)


def between(samples: Any, low: float, high: float) -> Criterion:
    """Test whether the mean lies in a range."""
    return every(above(samples, low), below(samples, high))


def every(*parts: Criterion) -> Criterion:
    """Test whether all the parts are met. One failure decides it."""
    paired = len({len(part.cases) for part in parts}) == 1
    cases = tuple(map(all, zip(*(part.cases for part in parts), strict=True))) if paired else ()
    if failed := [part for part in parts if part.met is False]:
        return Criterion(False, any(part.firm for part in failed), cases)
    if needs := [part.needed or 0 for part in parts if part.met is None]:
        return Criterion(None, False, cases, max(needs) if all(needs) else None)
    return Criterion(True, all(part.firm for part in parts), cases)


@dataclass(frozen=True)
class Verdict:
    """A paper's claim set against our result. End a cell with one to enter it in the ledger.

    Parameters
    ----------
    source : str
        The paper's key and the place in it, such as "kalnay2000-fig2", "klinker-table1" or
        "pu1997a-sec5d".
    claim : str
        What the paper says, with its numbers.
    ours : str
        What we measured.
    central : mapping with one entry, optional
        The test of the paper's main point, in words, and its answer. If that fails, the result is
        not reproduced whatever the others say; if it is too close to call, so is the result.
    criteria : mapping of str to Criterion, bool or None
        The other tests. None means too close to call. Without ``central``, all count alike.
    compare : bool
        Whether the regression check holds plain True and False fixed. Turn it off where another
        sample of a chaotic run could change them. A `Criterion` is held if it was firm in the
        baseline.
    name : str, optional
        What the ledger and the record know it by; ``source`` by default. A second verdict on one
        source needs its own, such as "pu1997a-sec5d-bred".
    one_case : bool
        Whether the paper shows a single case. The verdict then says how many of ours pass the
        central test, which must have been given the samples and not their mean.
    """

    source: str
    _: KW_ONLY
    claim: str
    ours: str
    criteria: Mapping[str, Any] = field(default_factory=dict)
    compare: bool = True
    central: Mapping[str, Any] | None = None
    name: str | None = None
    one_case: bool = False

    def __post_init__(self) -> None:
        if not SOURCE.fullmatch(self.source):
            raise ValueError(f"source must look like 'kalnay2000-fig2', not {self.source!r}")
        if self.central is not None and (
            not isinstance(self.central, Mapping) or len(self.central) != 1
        ):
            raise ValueError("central must map one test, in words, to its answer")
        given = {**(self.central or {}), **self.criteria, **(self.central or {})}
        tests = _as_criteria(given, self.compare)
        if self.one_case and not (self.central and next(iter(tests.values())).cases):
            raise ValueError("one_case needs a central test on samples, such as above(gains, 0)")
        object.__setattr__(self, "_cases", next(iter(tests.values())).cases * self.one_case)
        object.__setattr__(self, "_needed", self.central and next(iter(tests.values())).needed)
        sampled = self.central or any(isinstance(test, Criterion) for test in given.values())
        object.__setattr__(self, "criteria", {name: test.met for name, test in tests.items()})
        object.__setattr__(self, "_held", _held(tests) if sampled else None)

    @property
    def outcome(self) -> str:
        """One of "reproduced", "partly", "not reproduced" and "too close to call"."""
        answers = set(self.criteria.values())
        deciding = {self.criteria[name] for name in self.central or self.criteria}
        if True in deciding:
            return "reproduced" if answers == {True} else "partly"
        return "not reproduced" if False in deciding else "too close to call"

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, str], dict[str, Any]]:
        marks, held = (
            _marks(self.criteria),
            vars(self).get("_held"),
        )  # the first release's pickles lack it
        if held is not None:
            plain = [self.source, *marks]
        else:
            plain = [f"{self.source}: {self.outcome}", *marks] if self.compare else [self.source]
        paper = self.source.split("-")[0]
        claim, ours = _typeset(self.claim), _typeset(self.ours)
        if cases := vars(self).get("_cases"):
            passed = f"{sum(cases)} of our {len(cases)}"
            ours += f" The paper shows one case; {passed} pass the central test."
        if needed := vars(self).get("_needed"):
            many = f"about {float(f'{needed:.2g}'):.0f}" if needed < HOPELESS else "over a thousand"
            ours += f" If that mean is right, it would take {many} cases to decide."
        html = (
            f'<div class="verdict {self.outcome.replace(" ", "-")}" '
            f'id="verdict-{escape(self.name or self.source)}">'
            f'<p class="outcome"><b>{self.outcome.capitalize()}</b> '
            f"{place(self.source)} of {PAPERS.get(paper, paper)}</p>"
            f"<p><b>Paper.</b> {escape(claim)}</p><p><b>Here.</b> {escape(ours)}</p>"
            f"{_folded('The criteria', marks, bool(self.central))}</div>"
        )
        entry = {"name": self.name or self.source, "source": self.source, "claim": claim}
        entry |= {"ours": ours, "outcome": self.outcome}
        extra = {} if held is None else {"held": held}
        return {"text/plain": "\n".join(plain), "text/html": html}, {"verdict": entry, **extra}

    def __repr__(self) -> str:
        return self._repr_mimebundle_()[0]["text/plain"]


class Findings:
    """Tests of the book's own results, which are shown and held fixed like a `Verdict`'s.

    Parameters
    ----------
    criteria : mapping of str to Criterion or bool
        Each statement, and whether it holds.
    """

    def __init__(self, criteria: Mapping[str, Any]) -> None:
        self._tests = _as_criteria(criteria, compare=True)

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, str], dict[str, Any]]:
        marks = _marks({name: test.met for name, test in self._tests.items()})
        counts = Counter(test.met for test in self._tests.values())
        tally = ", ".join(f"{counts[met]} {mark[2:]}" for met, mark in MARKS.items() if counts[met])
        folded = _folded(f"The book's own checks: {tally}", marks, False)
        html = f'<div class="verdict findings">{folded}</div>'
        plain = "\n".join(["findings", *marks])
        return {"text/plain": plain, "text/html": html}, {"held": _held(self._tests)}

    def __repr__(self) -> str:
        return self._repr_mimebundle_()[0]["text/plain"]


def on_record(tests: Mapping[str, Any]) -> Findings:
    """Return findings about the record, in which "too close to call" counts as failure.

    The record is not drawn again, so a narrow margin is as fixed as a wide one.
    """
    return Findings({name: bool(getattr(test, "met", test)) for name, test in tests.items()})


def judge(*scores: Any) -> Callable[[Judge], Judge]:
    """Decorate a function from scores to a `Verdict` or `Findings`, and show its result at once.

    If the scores are those of an experiment on record, the function is applied to each recorded run
    too, and the book leads with the best. So it must use nothing but its arguments, and they must
    be passed as the experiment returned them.

    Examples
    --------
    >>> @judge(scores)
    ... def helps(scores):
    ...     return Findings({"the error falls": below(scores["left"], 1)})
    """

    def show(function: Judge) -> Judge:
        data, metadata = _bundle(function, scores)
        for run in record.counterparts(scores):
            stale = any("stale" in one.attrs for one in run)
            # A stale run may lack a score that the experiment has gained since.
            with suppress(*[KeyError, IndexError, ValueError] * stale):
                text, more = _bundle(function, run)
                about, lines = run[0].attrs, text["text/plain"].split("\n")[1:]
                answer = {"criteria": lines, "html": text["text/html"], **more.get("verdict", {})}
                answer |= {"size": about["size"], "cases": int(about["cases"]), "stale": stale}
                label = about["label"] + " (stale)" * stale
                metadata.setdefault("recorded", {})[label] = answer
        if (shell := sys.modules.get("IPython")) and shell.get_ipython():
            shell.display.display(data, metadata=metadata, raw=True)
        else:
            print(data["text/plain"])
        return function

    return show


def _bundle(function: Callable, scores: Sequence[Any]) -> tuple[dict[str, str], dict[str, Any]]:
    if not isinstance(result := function(*scores), Verdict | Findings):
        raise ValueError(f"what judge decorates must return a Verdict or Findings, not {result!r}")
    return result._repr_mimebundle_()


def _as_criteria(given: Mapping[str, Any], compare: bool) -> dict[str, Criterion]:
    if not given:
        raise ValueError("criteria must hold at least one test")
    tests = {}
    for name, met in given.items():
        if isinstance(met, Criterion):
            tests[name] = met
        elif met is None:
            tests[name] = Criterion(None, False)
        elif np.ndim(met) or np.asarray(met).dtype != bool:
            raise ValueError(f"criteria[{name!r}] must be True, False or None, not {met!r}")
        else:
            tests[name] = Criterion(bool(met), compare)
    return tests


def _held(tests: Mapping[str, Criterion]) -> list[str]:
    return [name for name, test in tests.items() if test.firm]


def _marks(answers: Mapping[str, Any]) -> list[str]:
    return [f"{MARKS[met]}: {name}" for name, met in answers.items()]


def _folded(title: str, marks: list[str], first_is_central: bool) -> str:
    items = [escape(_typeset(mark)) for mark in marks]
    if first_is_central:
        items[0] = f"<b>{items[0]}</b> (the central claim)"
    listed = "".join(f"<li>{item}</li>" for item in items)
    return f"<details><summary>{title}</summary><ul>{listed}</ul></details>"


class Table:
    """Shows a table whose digits the regression check leaves alone.

    Parameters
    ----------
    data : xarray.DataArray, pandas.DataFrame, or a mapping of columns
        One or two dimensions of numbers, strings or `qilib.Estimate`.
    digits : str
        The format of the numbers.
    """

    def __init__(self, data: Any, digits: str = ".3g") -> None:
        frame = pd.DataFrame(data.to_pandas() if isinstance(data, xr.DataArray) else data)
        self._frame = frame.map(lambda value: _formatted(value, digits))
        # Words need no heading of their own, which would take a row. Numbers do.
        names = [
            name if pd.api.types.is_numeric_dtype(frame.index.get_level_values(level)) else None
            for level, name in enumerate(frame.index.names)
        ]
        self._frame.index = frame.index.set_names(names)

    def _repr_html_(self) -> str:
        return f'<div class="results">{self._frame.to_html(border=0)}</div>'

    def __repr__(self) -> str:
        return f"Table of {self._frame.shape[0]} rows and {self._frame.shape[1]} columns"


def place(source: str) -> str:
    """Return "Figure 2" for a source such as "kalnay2000-fig2"."""
    _, kind, number, suffix = SOURCE.findall(source)[0]
    return f"{PLACES[kind]}\xa0{number}{suffix}".strip()


def means(samples: xr.DataArray, over: str, *, consecutive: bool = True) -> pd.Series:
    """Return `qilib.estimate_mean` along ``over`` for each label of the one other dimension."""
    if samples.ndim != 2 or over not in samples.dims:
        raise ValueError(f"samples must have {over!r} and one more dimension, not {samples.dims}")
    rows = samples.transpose(..., over)
    estimates = [estimate_mean(row, consecutive=consecutive) for row in rows.values]
    return pd.Series(estimates, rows.get_index(rows.dims[0]))


def check(found: Any, expected: Any, tolerance: float = 1e-6) -> None:
    """Tell a student whether an answer is right, to a ``tolerance`` relative to the largest value.

    An answer of ``...`` or None is a skeleton that has not been filled in.
    """
    if found is ... or found is None:
        print("Not filled in yet.")
        return
    found, expected = checks.real_array("your answer", found), np.asarray(expected, float)
    if found.shape != expected.shape:
        print(
            f"Not yet: your answer has the shape {found.shape}, and should have {expected.shape}."
        )
        return
    size = np.abs(expected).max() or 1.0
    if (miss := np.abs(found - expected).max() / size) <= tolerance:
        print("Right.")
    elif np.abs(found + expected).max() <= tolerance * size:
        print("Not yet: only the sign is wrong.")
    else:
        print(f"Not yet: your answer is off by {miss:.2g} of the largest value.")


def quote(digits: str = ".3g", /, **numbers: Any) -> None:
    """Make each number available to the prose as ``{glue:text}`name```, in Jupyter Book."""
    texts = {name: _formatted(value, digits) for name, value in numbers.items()}
    try:
        from myst_nb import glue
    except ImportError:  # no book is being built, so there is no prose to fill in
        return
    for name, text in texts.items():
        glue(name, text, display=False)


def _formatted(value: Any, digits: str) -> str:
    if isinstance(value, str):
        return value
    value = value.item() if hasattr(value, "item") else value
    return "–" if pd.isna(value) else _with_minus_signs(format(value, digits))


def _with_minus_signs(text: str) -> str:
    return re.sub(r"(?<![\w)])-(?=\d)", "−", text)


def _typeset(text: str) -> str:
    """Write powers of ten and minus signs as in print, and keep each interval on one line."""

    def power(match: re.Match) -> str:
        factor = "" if match[1] == "1" else f"{match[1]}×"
        return f"{factor}10{str(int(match[2])).translate(SUPERSCRIPTS)}"

    text = re.sub(r"\b(\d+(?:\.\d+)?)e([-+]?\d+)\b", power, text)
    return _with_minus_signs(text).replace(" ± ", "\xa0±\xa0")
