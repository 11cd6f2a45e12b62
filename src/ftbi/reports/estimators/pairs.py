"""Revenue pairs: every algorithm is observed in every auction, so comparisons are paired."""

import numpy as np

from ..diagnostics import PublisherNames
from ..intervals import WORSE, ratio
from ..money import Money
from .base import Estimator, Wording


class PairsEstimator(Estimator):
    wording = Wording(
        policy_earned="would have earned",
        while_leading=(
            "To avoid the cost, give {name} the traffic meanwhile. The log will still show every "
            "algorithm's revenue."
        ),
        while_unclear="It is not yet clear which algorithm to use meanwhile.",
        traffic_heading="chosen",
        older_days=(
            "lack the hours, the fill rates and the A/B table's intervals, and were not checked "
            "for rare sales"
        ),
        explain_note="These are the policy's choices. The log does not say what was really served.",
        page={
            "revenue": "Revenue with {policy}",
            "traffic": "Chosen by {policy}",
            "shares": "Share chosen by {policy}",
            "nextShares": "Algorithm to serve",
            "algorithmsNote": (
                "The log gives each algorithm's revenue in every auction, whichever was served."
            ),
            "policiesTitle": "against other ways to choose",
            "policiesNote": "",
            "hadEarned": "would have earned",
            "choicesNote": "The log does not say which algorithm was really served.",
            "waitingNote": "assumes that {incumbent} has the traffic today",
        },
    )

    @property
    def traffic(self) -> np.ndarray:
        sums = self.sums
        return np.where((sums.detailed == sums.auctions)[:, None], sums.traffic, np.nan)

    @property
    def observed_auctions(self) -> np.ndarray:
        return self.sums.auctions[:, None]

    @property
    def compared_auctions(self) -> np.ndarray:
        return self.sums.detailed[:, None]

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sums.algorithm_revenue.astype(float), self.observed_auctions

    def _compared_totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sums.detailed_revenue, self.compared_auctions

    def _effective_sales(self) -> np.ndarray:
        # A huge sale that every algorithm would have made adds no variance to any comparison.
        sums = self.sums
        widest = sums.by_algorithm("lead_squares").max(axis=1, keepdims=True)
        effective = ratio(
            sums.by_algorithm("sizes") ** 2,
            np.minimum(sums.by_algorithm("squares"), widest),
            np.inf,
        )
        return np.minimum(sums.by_algorithm("filled"), effective)

    def _lead_errors(self) -> np.ndarray:
        return ratio(np.sqrt(self.sums.by_algorithm("lead_squares")), self.compared_auctions)

    def _policy_error(self, column: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return error, self._sales_for(column, error)

    def policy_tip(self, overall: Estimator, names: PublisherNames, money: Money) -> str | None:
        if self.sums.settings.policy == "auto":
            return None
        lift, behind = overall.policy("auto"), self.policy("auto").verdict == WORSE
        tip = "--policy auto would have earned significantly more"
        if lift.verdict[0] == WORSE:
            revenue = overall.sums.policy_revenue[0]
            percent = f" ({-lift.gain[0] / revenue:+.2%})" if revenue > 0 else ""
            return f"{tip}: {money.amount(-lift.gain[0])}{percent}"
        return f"{tip} for {names.listed(behind)}" if behind.any() else None
