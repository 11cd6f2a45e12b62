"""Everything that a run's records say, and the files that say it."""

import math
from collections import Counter
from pathlib import Path

from ..schemas.atomic import write_json
from ..schemas.errors import InputError
from ..schemas.records import SIMULATED, Record, Rejection
from .cautions import advice, cautions
from .folder import FORMAT_VERSION, Run, latest_lifts
from .intervals import BETTER, SAME, TOO_LITTLE, VERDICTS, WORSE
from .sums import LIFTS, Lift, Sums
from .tables import write_table


class Report:
    def __init__(self, folder: Path) -> None:
        self.run = run = Run(folder)
        self.settings = run.settings
        self.lifts = latest_lifts(run.records("lift"))
        self.days = Sums.by_day(self.lifts, run.settings)
        self.publishers = self.days.by_publisher()
        self.overall = self.publishers.overall()
        self.reasons = Counter[str]()
        self.examples: dict[str, Rejection] = {}
        self._count_rejections()
        self.rows = {
            "used": int(self.overall.count("auctions")[0]),
            "duplicate": int(self.overall.count("duplicates")[0]),
            "rejected": self.reasons.total(),
        }
        self.rows = {"read": sum(self.rows.values()), **self.rows}
        if (read := run.manifest.get("rows_read", self.rows["read"])) != self.rows["read"]:
            raise InputError(f"{folder} accounts for {self.rows['read']:,} of {read:,} rows read")
        self.lateness: float | None = run.manifest.get("lateness_seconds")
        self.warnings = [
            *run.manifest.get("warnings", []),
            *cautions(self.publishers, self.overall, self.lateness),
        ]
        self.advice = advice(self.publishers, self.overall)
        self.simulated = any(name.startswith(SIMULATED) for name in self.publishers.publishers)

    def _count_rejections(self) -> None:
        seen = set()
        for row in self.run.records("rejected"):
            key = row["source"], row["position"]
            if self.run.is_stream:  # It writes at least once.
                if key in seen:
                    continue
                seen.add(key)
            self.reasons[row["reason"]] += 1
            first = self.examples.setdefault(row["reason"], row)
            if key < (first["source"], first["position"]):
                self.examples[row["reason"]] = row

    @property
    def policy_name(self) -> str:
        return "FTBI" if self.settings.policy == "ftbi" else "The auto policy"

    @property
    def assumptions(self) -> list[str]:
        seconds = self.settings.delay.total_seconds()
        said = ["This data is simulated."] if self.simulated else []
        if self.settings.split:
            said.append("Revenues are estimates from a traffic split: revenue ÷ share.")
        if seconds:
            return [*said, f"Assumed delay: {seconds:g} s from an auction to learning its outcome."]
        return [*said, "Assumed delay: 0 s. A live system learns later, and may earn less."]

    def answer(self) -> str:
        if not self.rows["used"]:
            return "There are no auctions to report on."
        lift, incumbent = self.overall.lift("incumbent"), self.settings.algorithms[0]
        value, gain, verdict = lift.value[0], lift.gain[0] / 1e6, lift.verdict[0]
        amount = f"{abs(gain):,.2f}" if abs(gain) >= 0.1 else f"{abs(gain):.6f}"
        size = amount if math.isnan(value) else f"{abs(value):.2%} ({amount})"
        how = f"{size} {'more' if gain > 0 else 'less'} than" if gain else "the same as"
        judged = {
            BETTER: ", which is a clear gain",
            WORSE: ", which is a clear loss",
            TOO_LITTLE: "; there is too little data to trust that",
            SAME: ", in every auction",
        }.get(verdict, ", which could be chance")
        rivals = {"ftl": "FTL", "anh": "ANH", "even": "an even split"}
        losses = [
            f"{label} ({lift.value[0]:+.2%})" if not math.isnan(lift.value[0]) else label
            for name, label in rivals.items()
            if (lift := self.overall.lift(name)).verdict[0] == WORSE
        ]
        lost = f" It lost to {' and '.join(losses)}." if losses else ""
        return f"{self.policy_name} earned {how} always serving {incumbent}{judged}.{lost}"

    def summary(self) -> Record:
        def described(lift: Lift) -> Record:
            ends = zip(Lift._fields[:5], lift, strict=False)
            numbers = {name: None if math.isnan(end[0]) else float(end[0]) for name, end in ends}
            return {**numbers, "verdict": VERDICTS[lift.verdict[0]]}

        live = {} if self.lateness is None else {"lateness_seconds": self.lateness}
        return {
            "format_version": FORMAT_VERSION,
            "status": self.run.manifest["status"],
            "settings": self.settings.to_json() | live,
            "rows": self.rows,
            "rejected_by_reason": dict(sorted(self.reasons.items())),
            "lift_vs": {name: described(self.overall.lift(name)) for name in LIFTS},
            "simulated": self.simulated,
            "warnings": self.warnings,
        }

    def write_tables(self) -> None:
        folder = self.run.folder
        write_table(folder / "lift.csv", self.days, [lift["day"] for lift in self.lifts])
        write_table(folder / "publishers.csv", self.publishers, None)
        write_json(folder / "run.json", self.summary())
