"""What a split and its totals share: traffic that was really served, and revenue really earned."""

from abc import abstractmethod

import numpy as np
import pyarrow as pa

from ...learners.policy import policy_named
from ..columns import Columns, lift_columns, money_column, text_column
from ..diagnostics import PublisherNames
from ..intervals import BETTER, SAME, VERDICTS, WITHHELD, Evidence, Lift, ratio
from ..money import Money
from .base import EARNED_LIFTS, Baseline, Estimator, Switching, Wording


class ServedEstimator(Estimator):
    records_earned = True
    min_auctions_for_scale = 8
    noise_in_incumbent = 0.5
    wording = Wording(
        policy_earned="would have earned an estimated",
        while_leading=(
            "To cut the cost, give {name} nine tenths of the traffic meanwhile. The answer will "
            "then take longer."
        ),
        while_unclear=(
            "No algorithm is clearly ahead on that traffic yet. Shares that the forecast policy "
            "sets keep the cost low, as they follow the evidence."
        ),
        traffic_heading="traffic",
        older_days=(
            "lack what was really earned, the hours, the fill rates and the A/B table's "
            "intervals, and were not checked for rare sales or for repeated draws"
        ),
        explain_note=(
            "These are the policy's choices; what was really served is in the log. The amounts are "
            "estimates from a traffic split."
        ),
        page={
            "revenue": "Estimated revenue",
            "traffic": "Traffic",
            "shares": "Share of traffic",
            "nextShares": "Share of traffic to give",
            "algorithmsNote": (
                "Each auction is weighted by 1 ÷ its share, so that shares which move favour no "
                "algorithm."
            ),
            "policiesTitle": "against other ways to choose, estimated",
            "policiesNote": (
                "What {policy} would have earned had it served all the traffic. This is not money "
                "that was earned."
            ),
            "hadEarned": "is estimated to have earned",
            "choicesNote": "What was really served is in the chart of the share of traffic.",
            "waitingNote": "assumes that the shares stay as they were on the last day",
        },
    )

    @property
    def traffic(self) -> np.ndarray:
        return self.sums.draws[:, :, 0]

    @property
    def observed_auctions(self) -> np.ndarray:
        return self.traffic

    @property
    def compared_auctions(self) -> np.ndarray:
        return self.sums.traffic - self.sums.pinned

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sums.algorithm_revenue.astype(float), self.sums.draws[:, :, 1]

    @abstractmethod
    def _earned_evidence(self, over: Baseline) -> Evidence: ...

    def earned(self, over: Baseline) -> Lift:
        return self._cached("earned", over, self._earned)

    def _earned(self, over: Baseline) -> Lift:
        lift = self._estimate(self._earned_evidence(over))
        for end in lift[1:5]:  # An even split differs from itself by exactly zero.
            end[lift.verdict == SAME] = lift.value[lift.verdict == SAME]
        return lift

    def switching(self, algorithm: np.ndarray) -> Switching:
        """The actual revenue counts, as well as the policy's estimate."""
        policy, earned = self.policy(algorithm), self.earned(algorithm)
        # A fixed split earns less than its better arm, which says nothing against switching.
        use_earned = (policy.verdict == WITHHELD) | ((earned.gain > 0) & (self.sums.detailed > 0))
        pairs = zip(earned.evidence, policy.evidence, strict=True)
        verdict = np.where(earned.verdict == BETTER, BETTER, policy.verdict)
        evidence = Evidence(*(np.where(use_earned, *pair) for pair in pairs))
        return Switching(evidence, verdict, earned.verdict != BETTER)

    @property
    def shares_served(self) -> np.ndarray:
        return ratio(self.traffic, self.sums.auctions[:, None])

    def extra_columns(self) -> Columns:
        sums, logged = self.sums, self.logged
        columns = {
            "sample_ratio_mismatch": pa.array(self.faults.mismatched.any(axis=1)),
            "earned": money_column(logged.earned, logged.detailed < logged.auctions),
        }
        for name in EARNED_LIFTS:
            columns |= lift_columns(f"earned_vs_{name}", self.earned(name).ends)
        verdicts = np.where(sums.detailed > 0, self.earned("incumbent").verdict, -1)
        return columns | {"earned_verdict": text_column(VERDICTS, verdicts)}

    def policy_tip(self, overall: Estimator, names: PublisherNames, money: Money) -> str | None:
        if policy_named(self.sums.settings.policy).adaptive_shares:
            return None
        return (
            "On a split, try --policy forecast. It is made for one: it keeps what it has learned "
            "from day to day, and sets each algorithm's share by how sure it is"
        )
