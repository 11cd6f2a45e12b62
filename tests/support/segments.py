"""Small logs with segments."""

from ftbi.schemas.segments import segment_name
from tests.support.logs import publisher_rows

BY = "--segment=country,device"
EVEN = (0.5, 0.5)


def with_segments(rows, countries=("USA", "NA", "", "a|b"), devices=("phone", "desktop")):
    return [
        row
        | {
            "country": countries[i * 7 // 3 % len(countries)],
            "device": devices[i // 5 % len(devices)],
        }
        for i, row in enumerate(rows)
    ]


def as_publishers(rows):
    """The same rows, with each segment as a publisher of its own."""
    return [
        row | {"publisher": f"{row['publisher']}/{segment_name((row['country'], row['device']))}"}
        for row in rows
    ]


def site(means, publisher="news.example", **options):
    """`means` has each country's. See `publisher_rows`."""
    rows = (
        row | {"publisher": publisher, "country": country}
        for country, own in means.items()
        for row in publisher_rows(publisher + country, *own, **options)
    )
    return sorted(rows, key=lambda row: row["timestamp"])
