"""What an analyst would run in place of a replay: FTL alone. `one_query.py LOG.parquet OUT.csv`."""

import sys
from typing import Any

import duckdb

QUERY = """
WITH rounds AS (
    SELECT publisher, day, revenue_a1, revenue_a2, sum(revenue_a2 - revenue_a1) OVER (
        PARTITION BY publisher, day ORDER BY timestamp, auction_id
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ) AS lead
    FROM (SELECT *, epoch_us(timestamp) // 86400000000 AS day FROM log)
)
SELECT publisher, day, count(*) AS auctions,
    sum(CASE WHEN lead > 0 THEN revenue_a2 ELSE revenue_a1 END) AS revenue_ftl
FROM rounds GROUP BY publisher, day
"""

if __name__ == "__main__":
    log: Any = duckdb.read_parquet(sys.argv[1])
    log.query("log", QUERY).write_csv(sys.argv[2])
