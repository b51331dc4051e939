"""What a study found, with Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.studies.designs import key_of
from pysem.studies.replication import Record

_COLUMNS = (
    "replication", "model", "name", "true", "estimate", "se", "lower", "upper", "converged", "minus2ll", "aic", "bic",
    "p", "message", "mean", "bias", "sd", "rmse", "coverage", "power", "n_estimates", "n_intervals", "replications",
    "failed", "warned", "rejected", "n_tests", "best_aic", "best_bic", "n_compared",
)  # fmt: skip


def _rate(name: str, hits: Any) -> dict[str, float]:
    """Over the entries that are not NaN."""
    hits = pd.Series(hits, dtype=float).dropna()
    share = hits.mean()
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / len(hits)) if len(hits) else np.nan}


def _performance(rows: pd.DataFrame) -> dict[str, Any]:
    true, estimate, bounded = rows["true"].iloc[0], rows["estimate"], rows.dropna(subset=["lower", "upper"])
    covered = (bounded["lower"] <= true) & (true <= bounded["upper"])
    return {
        "true": true, "mean": estimate.mean(), "bias": estimate.mean() - true, "bias_mcse": estimate.sem(),
        "sd": estimate.std(), "se": np.sqrt((rows["se"] ** 2).mean()), "rmse": np.sqrt(((estimate - true) ** 2).mean()),
        **_rate("coverage", [] if np.isnan(true) else covered),
        **_rate("power", (bounded["lower"] > 0) | (bounded["upper"] < 0)),
        "n_estimates": estimate.count(), "n_intervals": len(bounded),
    }  # fmt: skip


class Study(Tabular):
    """The replications of a simulation study, as `study` returns them. It prints as its `summary()`.

    Every table has a level or a column for each key of the designs. A key that is also the name of a result, such as
    `sd`, is shown as `sd_design`. The examples have few replications, to be quick. A real study needs hundreds.

    Examples
    --------
    >>> result = ps.study(fit, {"n": [100, 200]}, replications=3, progress=False)
    >>> list(result.summary().index.names)
    ['n', 'model', 'name']
    """

    def __init__(self, records: Sequence[Record], models: Sequence[str], level: float, method: str) -> None:
        order = {key: i for i, key in enumerate(dict.fromkeys(key_of(record["design"]) for record in records))}
        unique = {(order[key_of(record["design"])], record["replication"]): record for record in records}
        self._records = [unique[key] for key in sorted(unique)]
        self._keys = list(dict.fromkeys(key for record in self._records for key in record["design"]))
        self._names = [f"{key}_design" if key in _COLUMNS or key.endswith("_mcse") else key for key in self._keys]
        self._models, self._level, self._method = list(models), level, method

    def _long(self, rows: list[list[Any]], columns: list[str]) -> pd.DataFrame:
        """Each row begins with its record."""
        heads = [[*map(record["design"].get, self._keys), record["replication"], *rest] for record, *rest in rows]
        return pd.DataFrame(heads, columns=[*self._names, "replication", "model", *columns])

    def estimates(self) -> pd.DataFrame:
        """List the estimates of every replication.

        Returns
        -------
        DataFrame
            A row for each quantity in each fit that converged, with `true`, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> list(ps.study(fit, replications=3, progress=False).estimates().columns)
        ['replication', 'model', 'name', 'true', 'estimate', 'se', 'lower', 'upper']
        """
        rows = [
            [record, model, name, record["truth"].get(name), *values]
            for record in self._records
            for model in self._models
            for name, values in record["fits"][model].get("estimates", {}).items()
        ]
        numbers = ["true", "estimate", "se", "lower", "upper"]
        return self._long(rows, ["name", *numbers]).astype(dict.fromkeys(numbers, float))

    def fits(self) -> pd.DataFrame:
        """List every fit, whether it failed or not.

        Returns
        -------
        DataFrame
            A row for each fit, with `converged`, `minus2ll`, `aic`, `bic`, the `p` of its test against the first model,
            and its warnings or its error as `message`.

        Examples
        --------
        >>> ps.study(fit, replications=3, progress=False).fits()[["replication", "model", "converged"]]
           replication model  converged
        0            0   cfa       True
        1            1   cfa       True
        2            2   cfa       True
        """
        numbers = ["minus2ll", "aic", "bic", "p"]
        rows = [
            [record, model, fit["converged"], *map(fit.get, numbers), " ".join(fit["messages"])]
            for record in self._records
            for model in self._models
            for fit in [record["fits"][model]]
        ]
        return self._long(rows, ["converged", *numbers, "message"]).astype(dict.fromkeys(numbers, float))

    def _by(self, table: pd.DataFrame, levels: list[str], measure: Any) -> pd.DataFrame:
        levels = [*self._names, *levels]
        cells = table.groupby(levels, sort=False, dropna=False)
        rows = [dict(zip(levels, key, strict=True)) | measure(cell) for key, cell in cells]
        return (pd.DataFrame(rows) if rows else pd.DataFrame(columns=levels)).set_index(levels)

    def summary(self) -> pd.DataFrame:
        """Tally the bias, the coverage, and the power against 0, each with its Monte Carlo error.

        Returns
        -------
        DataFrame
            A row for each design, model and quantity. `sd` is that of the estimates, and `se` the root mean square of
            their standard errors. These figures rest on the `n_estimates` fits that converged, and the rates on the
            `n_intervals` of those that have an interval. `converged` is the share of all replications.

        Examples
        --------
        >>> table = ps.study(fit, replications=5, progress=False).summary()
        >>> table.loc[("cfa", "a"), ["true", "power", "n_estimates"]].round(2).to_dict()
        {'true': 1.27, 'power': 1.0, 'n_estimates': 5.0}
        """
        table, rates = self._by(self.estimates(), ["model", "name"], _performance), self.convergence()["converged"]
        return table.assign(converged=rates.reindex(table.index.droplevel("name")).to_numpy())

    def convergence(self) -> pd.DataFrame:
        """Tally how often the fits converged.

        Returns
        -------
        DataFrame
            For each design and model, the `replications`, how many `failed`, and the shares that `converged` and that
            `warned`.

        Examples
        --------
        >>> ps.study(fit, replications=3, progress=False).convergence()[["replications", "failed"]]
               replications  failed
        model
        cfa               3       0
        """

        def measure(rows: pd.DataFrame) -> dict[str, Any]:
            counts = {"replications": len(rows), "failed": int((~rows["converged"]).sum())}
            return counts | _rate("converged", rows["converged"]) | {"warned": (rows["message"] != "").mean()}

        return self._by(self.fits(), ["model"], measure)

    def comparison(self) -> pd.DataFrame:
        """Tally how often each model wins against the others.

        Returns
        -------
        DataFrame
            For each design and model, how often the likelihood-ratio test against the first model `rejected`, at 1 -
            `level`, and how often the model had the lowest AIC and BIC, as `best_aic` and `best_bic`. Those two count
            the replications in which all models converged and are comparable.

        Examples
        --------
        >>> models = {"free": cfa, "fixed": cfa.fix(a=1)}
        >>> ps.study(fit, models=models, replications=3, progress=False).comparison()[["rejected", "best_aic"]]
               rejected  best_aic
        model
        free        NaN       1.0
        fixed       1.0       0.0
        """
        fits, size = self.fits(), len(self._models)
        alike = [all(record["fits"][model].get("comparable") for model in self._models[1:]) for record in self._records]
        whole = np.repeat(alike, size) & fits["converged"]
        for name in ("aic", "bic"):
            best = fits[name].to_numpy().reshape(-1, size).argmin(axis=1)[:, None] == np.arange(size)
            fits[name] = np.where(whole, best.ravel(), np.nan)

        def measure(rows: pd.DataFrame) -> dict[str, Any]:
            rates = _rate("rejected", rows["p"].dropna() < 1 - self._level) | {"n_tests": rows["p"].count()}
            best_rates = _rate("best_aic", rows["aic"]) | _rate("best_bic", rows["bic"])
            return rates | best_rates | {"n_compared": rows["aic"].count()}

        return self._by(fits, ["model"], measure)

    def _title(self) -> str:
        failed = sum(not fit["converged"] for record in self._records for fit in record["fits"].values())
        return (
            f"Study: {len(self._records)} replications, {failed} of {len(self._records) * len(self._models)} fits "
            f"failed; {100 * self._level:g}% {'Wald' if self._method == 'wald' else self._method} intervals"
        )

    def _table(self) -> pd.DataFrame:
        return self.summary()
