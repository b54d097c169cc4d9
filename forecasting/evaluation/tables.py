"""A run's tables, built as its series stream by."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from forecasting.evaluation.metrics import METRICS
from forecasting.evaluation.scoreboard import Scoreboard
from forecasting.evaluation.scored import Label, Scored
from forecasting.settings import Duration


class TableBuilder:
    """Call `add` with each series, then `tables`. Twins come after the causal models in every table."""

    def __init__(
        self,
        labels: Sequence[Label],
        periods: Mapping[str, tuple[date, date]],
        leads: Sequence[Duration],
        rivals: Sequence[str],
    ) -> None:
        self.labels, self.board = labels, Scoreboard(periods, leads)
        self._extras = {"period": bool(periods), "lead": bool(leads)}
        causal = [label.name for label in labels if not label.lookahead]
        self._rivals = [name for name in causal if name in rivals] or [
            name for name in causal if "@" not in name
        ]
        self._rows: dict[str, list[dict[str, Any]]] = {"failures": []}

    def add(self, scored: Scored) -> None:
        """Take in one series."""
        self.board.add(scored)
        for table, rows in {**scored.details, "failures": scored.failures}.items():
            self._rows.setdefault(table, []).extend({"series": scored.series, **row} for row in rows)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by its file's name, with no index."""
        table = self.board.table
        tables = {"summary": self._all_metrics("all").drop(columns="all")}
        for metric in ("mape", "mae"):
            tables[f"yearly_{metric}"] = self._yearly(metric).reset_index()
            for by, name in {"date": "daily", "hour": "hour", "weekday": "weekday", "step": "step"}.items():
                tables[f"{name}_{metric}"] = table(by, metric).reset_index()
        for metric in ("mape", "mae", "r2", "tracking_signal"):
            tables[f"monthly_{metric}"] = table("month", metric).reset_index()
        tables["series"] = self._all_metrics("series", ("mape", "mae", "wape", "mase"))
        tables |= {f"{by}s": self._all_metrics(by) for by, wanted in self._extras.items() if wanted}
        tables |= {"wins": self._wins(), "improvement": self._improvement()} | self._sweeps()
        details = {name: pd.DataFrame(rows) for name, rows in self._rows.items()}
        details["failures"] = details["failures"].reindex(
            columns=["series", "model", "origin", "reason", "fits", "lost"]
        )
        return details | tables

    def _yearly(self, metric: str) -> pd.DataFrame:
        return pd.concat([self.board.table(by, metric) for by in ("year", "all")]).rename_axis("year")

    def _all_metrics(self, by: str, metrics: Sequence[str] = tuple(METRICS)) -> pd.DataFrame:
        table = pd.DataFrame({metric: self.board.table(by, metric).stack() for metric in metrics})
        table["scored"] = self.board.rows(by, "mae").stack()
        table["mape_left_out"] = table.scored - self.board.rows(by, "mape").stack()
        table = table.rename_axis([by, "model"]).reset_index()
        table.insert(2, "lookahead", table.model.map({label.name: label.lookahead for label in self.labels}))
        return table

    def _wins(self) -> pd.DataFrame:
        daily = self.board.table("date", "mape")[self._rivals].dropna(axis=1, how="all").dropna()
        best = daily.eq(daily.min(axis=1), axis=0)
        return best.sum().rename("days").rename_axis("model").reset_index()

    def _improvement(self) -> pd.DataFrame:
        """By how many percent each row's MAPE is below each causal column's."""
        mape = self.board.table("all", "mape").iloc[0]
        plain = [label for label in self.labels if label.headline]
        rows, columns = mape[[a.name for a in plain]], mape[[a.name for a in plain if not a.lookahead]]
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = 100 * (1 - rows.to_numpy()[:, None] / columns.to_numpy())
        return pd.DataFrame(gain, rows.index, columns.index).rename_axis("model").reset_index()

    def _sweeps(self) -> dict[str, pd.DataFrame]:
        """For each swept setting, a table of MAPE by model, value and year."""
        yearly = self._yearly("mape")
        swept = {(label.plain, key) for label in self.labels if not label.headline for key in label.swept}
        rows: dict[str, dict[tuple[str, str], dict[str, Any]]] = {}
        for label in self.labels:
            for key, value in label.swept.items():
                if (label.plain, key) in swept:
                    row = {
                        "model": label.plain,
                        "lookahead": label.lookahead,
                        key: value,
                        **yearly[label.name],
                    }
                    rows.setdefault(key, {})[label.plain, value] = row
        order = {
            label.plain: (label.lookahead, place) for place, label in reversed(list(enumerate(self.labels)))
        }
        return {
            f"{key}_mape": pd.DataFrame(
                [found[at] for at in sorted(found, key=lambda at: (order[at[0]], len(at[1]), at[1]))]
            )
            for key, found in rows.items()
        }
