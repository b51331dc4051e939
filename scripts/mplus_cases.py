"""The reference folder's multilevel and DSEM cases as model text, and Mplus's estimates under pysem's names."""

import json
import re
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

import pysem as ps

# Two columns, their four slopes, their two variances, a predictor, an outcome and a factor.
_NAMES = {
    "hamaker": "cl te phicl betacl phite betate logvcl logvte n rs ct",
    "snijder": "x y phi_x beta_yx phi_y phi_xy psi_x psi_y p o c",
}


def read(folder: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    return pd.read_csv(folder / "data.csv"), json.loads((folder / "expected.json").read_text())


def _covariances(pairs: Any, modifier: str = "") -> str:
    return "\n".join(f"{a} ~~ {modifier}{b}" for a, b in pairs)


def dsem(folder: Path) -> tuple[ps.Model, dict[str, str]]:
    """The model, and the paths that have other names here: labels, or expressions."""
    frame = read(folder)[0]
    if folder.name.endswith("n1"):  # Mplus gives intercepts, and pysem means
        text = """
            y ~ my*1 + a*lag(y) + b*x; x ~ mx*1 + c*lag(y) + d*lag(x)
            cy := my - a*my - b*mx; cx := mx - c*my - d*mx
        """
        labels = {"y~lag(y)": "a", "y~x": "b", "x~lag(y)": "c", "x~lag(x)": "d", "y~1": "cy", "x~1": "cx"}
        return ps.Model.from_syntax(text, frame), labels
    _, author, _, kind = folder.name.split("_", 3)
    *effects, p, o, f = _NAMES[author].split()
    (x, y, a, b, c, d, v, w), every, pairs = effects, " + ".join(effects), list(combinations(effects, 2))
    if p in frame:
        trait = frame.groupby(frame.columns[0])[p].first()
        if author == "hamaker" or kind == "predictor":
            frame[p] = (frame[p] - trait.mean()) / (1 if author == "hamaker" else trait.std(ddof=0))
    between = {
        "means": _covariances(pairs[:1]),
        "slopes": _covariances(combinations(effects[:6], 2)),
        "variances": _covariances(pairs),
        "between_factor": f"{f} =~ {every}",
        "predictor": f"{every} ~ {p}\n{_covariances(pairs[1:], '0*')}",
        "predictor_allcov": f"{every} ~ {p}",
        "predictor_nocov": f"{every} ~ {p}\n{_covariances(pairs, '0*')}",
        "between_outcome": f"{every} ~ {p}\n{o} ~ {every} + {p}",
        "factor_mediation": f"{f} =~ {every}\n{f} ~ g*{p}\n{o} ~ k*{f} + {p}\nindirect := g*k",
    }[kind]
    text = f"""
        level: within
          {x} ~ {a}*lag({x}) + {b}*{y}; {y} ~ {c}*lag({y}) + {d}*lag({x})
          {x} ~~ {v}*{x}; {y} ~~ {w}*{y}
        level: between
          {between}
    """
    labels = {f"{x}~lag({x})": a, f"{x}~{y}": b, f"{y}~lag({y})": c, f"{y}~lag({x})": d, f"{x}~~{x}": v, f"{y}~~{y}": w}
    data = ps.Data(frame, subject=frame.columns[0], time=frame.columns[1])
    return ps.Model.from_syntax(text, data), labels | {f"{f}~{p}.l2": "g", f"{o}~{f}.l2": "k"}


_PHRASES = {
    r"(\w+) regressed on (\w+)\[t-1\]": r"\1~lag(\2)",
    r"(\w+) regressed on (\w+)": r"\1~\2",
    r"loading of (\w+) on (\w+)": r"\2=~\1",
    r"covariance of (\w+) and (\w+)": r"\1~~\2",
    r"(?:residual )?variance of (\w+)": r"\1~~\1",
    r"(?:mean|intercept) of (\w+)": r"\1~1",
}


def mplus_estimates(folder: Path, labels: dict[str, str], names: pd.Index) -> pd.DataFrame:
    found = {}
    for phrase, row in read(folder)[1]["estimates"].items():
        level, _, words = phrase.rpartition(": ")
        paths = [match.expand(path) for pattern, path in _PHRASES.items() if (match := re.fullmatch(pattern, words))]
        suffix = ".l2" if level == "between" else ""
        ways = [path + suffix for path in paths] + ["~~".join(path.split("~~")[::-1]) + suffix for path in paths]
        found[next(name for way in [*ways, words.split()[-1]] if (name := labels.get(way, way)) in names)] = row
    return pd.DataFrame(found).T


def _growth(level: int) -> str:
    i, s, predictor = f"i{level}", f"s{level}", "xwz"[level - 1]
    return f"{i} =~ 1*y1 + 1*y2 + 1*y3 + 1*y4; {s} =~ 0*y1 + 1*y2 + 2*y3 + 3*y4; {i} + {s} ~ {predictor}"


_NO_ERRORS = "y1 ~~ 0*y1; y2 ~~ 0*y2; y3 ~~ 0*y3; y4 ~~ 0*y4"
_EQUAL_ERRORS = "y1 ~~ v*y1; y2 ~~ v*y2; y3 ~~ v*y3; y4 ~~ v*y4"
_GUIDE: dict[str, tuple[list[str], dict[str, Any]]] = {  # the user's guide's examples: each level's text, and options
    "9.1a": (["y ~ x", "y ~ w + xm"], {"inputs": ["x", "w", "xm"]}),
    "9.1b": (["y ~ bw*x", "y ~ w + bb*x; x ~ w; contextual := bb - bw"], {"inputs": ["w"]}),
    "9.6": (
        ["fw =~ y1 + y2 + y3 + y4; fw ~ x1 + x2", f"fb =~ y1 + y2 + y3 + y4; fb ~ w; {_NO_ERRORS}"],
        {"inputs": ["x1", "x2", "w"]},
    ),
    "9.11": (
        ["fw1 =~ y1 + y2 + y3; fw2 =~ y4 + y5 + y6", "fb1 =~ y1 + a*y2 + b*y3; fb2 =~ y4 + c*y5 + d*y6"],
        {"group": "g", "group_equal": ["intercepts"]},
    ),
    "9.12": ([f"{_growth(1)}; {_EQUAL_ERRORS}", f"{_growth(2)}; {_NO_ERRORS}"], {"inputs": ["x", "w"], "growth": True}),
    "9.23": ([_growth(1), _growth(2), f"{_growth(3)}; {_NO_ERRORS}"], {"inputs": ["x", "w", "z"], "growth": True}),
}


def multilevel(folder: Path) -> ps.Model:
    frame, (blocks, options) = read(folder)[0], next(case for key, case in _GUIDE.items() if f"ug{key}_" in folder.name)
    if "9.1a" in folder.name or "9.1b" in folder.name:
        frame["x"] -= frame["x"].mean()
    text = "\n".join(f"level: {name}\n{block}" for name, block in zip([1, 2, "level3"], blocks, strict=False))
    return ps.Model.from_syntax(text, ps.Data(frame, subject="level2" if "level2" in frame else "clus"), **options)
