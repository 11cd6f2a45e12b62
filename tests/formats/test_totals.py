"""Reading totals: a warehouse's table, and Ad Manager's reports as they are exported."""

import json
from datetime import timedelta

import pytest

from ftbi.connectors import storage
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.log_files import peek_layouts, peek_period, read_file
from ftbi.formats.options import ReadOptions
from ftbi.formats.read_stats import ReadStats
from ftbi.formats.totals.report_rows import OTHER_KEYS, TOTAL_ROWS, WITHOUT_MODEL
from ftbi.schemas import InputError
from ftbi.schemas.chunks import NAME, PUBLISHED_SHARE, REQUESTS, REVENUE
from ftbi.schemas.records import SHARE_SCALE
from ftbi.schemas.running_sets import name_hash
from ftbi.schemas.times import DAY, HOUR, MINUTE, to_datetime, to_micros
from tests.support.logs import MIDNIGHT, csv_text, ftbi, save, summary
from tests.support.totals import total, totals

NAMES = {name_hash(name): name for name in ("low", "high", "new", "none", "skipped", "a1", "a2")}
EXPECTED = [
    ("a.example", "01-14 13:00", "low", 12_345, 1_234_500_000),
    ("a.example", "01-14 13:00", "high", 7, 10_000),
]


def read(tmp_path, text, size=REQUESTS, **options):
    """The rows, the reasons for rejection, and the statistics."""
    options = ReadOptions(**{"algorithms": ("low", "high")} | options)
    blocks = [*read_file(str(save(tmp_path / "export", text)), storage.open, options)]
    (stats := ReadStats.total(checked.stats for checked in blocks)).raise_if_unusable()
    rows = [
        (
            columns.publishers[columns.groups[i]],
            f"{to_datetime(int(columns.timestamps[i])):%m-%d %H:%M}",
            NAMES[columns.values[i, NAME]],
            *columns.values[i, [size, REVENUE]].tolist(),
        )
        for checked in blocks
        if (columns := checked.auctions)
        for i in checked.usable.nonzero()[0]
    ]
    reasons = [row["reason"] for checked in blocks for row in checked.rejected]
    assert stats.rows_read == len(rows) + len(reasons)
    return rows, reasons, stats


INTERFACE = """Report name,Floors test
Date range,"Jan 14, 2026 - Jan 14, 2026"
Dimensions,Date,Hour,Site,Key-values
Time zone,UTC

Date,Hour,Site,Key-values,Key-values ID,Total impressions,Total ad requests,Total revenue ($)
1/14/26,13,a.example,ftbi=low,1,9,"12,345","1,234.50"
1/14/26,13,a.example,hb_pb=0.10,2,9,"50,000",99.00
1/14/26,13,a.example,xftbi=low,2,9,"50,000",99.00
1/14/26,13,a.example,FTBI=High,3,5,7,0.01
1/14/26,13,a.example,ftbi=no-model,4,1,1,1.00
1/14/26,13,a.example,ftbi=skipped,5,1,1,1.00
1/14/26,13,a.example,,,1,1,1.00
Total,,,,,35,"112,355","1,435.51"
"""
REPORTS = {
    "interface": INTERFACE,
    "German": """Date;Hour;Site;Key-values;Total ad requests;Total CPM and CPC revenue (€)
14.01.26;13:00;a.example;ftbi=low;12.345;1.234,50
14.01.26;13:00;a.example;ftbi=high;7;0,01
Gesamt;;;;12.352;1.234,51
""",
    "French": """Site;Date;Hour;Key-values;Total ad requests;Total revenue
a.example;14/01/2026;1 PM;ftbi=low;12\u202f345;1\u202f234,50 €
a.example;14/01/2026;1:00 PM;ftbi=high;7;0,01 €
Total;;;;12\u202f352;1\u202f234,51 €
""",
    "SOAP": """Dimension.DATE,Dimension.HOUR,Dimension.SITE_NAME,Dimension.CUSTOM_CRITERIA,\
Dimension.AD_UNIT_ID,Dimension.AD_UNIT_NAME,Column.TOTAL_AD_REQUESTS,\
Column.TOTAL_LINE_ITEM_LEVEL_CPM_AND_CPC_REVENUE,Column.TOTAL_LINE_ITEM_LEVEL_ALL_REVENUE
2026-01-14,13,a.example,ftbi=low,1,top,12345,1,1234500000
2026-01-14,13,a.example,ftbi=high,1,top,7,1,10000
""",
    "SOAP in a local currency": """Dimension.DATE,Dimension.HOUR,Dimension.SITE_NAME,\
Dimension.TOP_LEVEL_DIMENSION_KEY[123]_ID,Dimension.TOP_LEVEL_DIMENSION_KEY[123]_VALUE,\
Column.TOTAL_AD_REQUESTS,Column.TOTAL_LINE_ITEM_LEVEL_CPM_AND_CPC_REVENUE
2026-01-14,13,a.example,8,low,12345,£ 1234500000
2026-01-14,13,a.example,-,(not applicable),12345,£ 1234500000
2026-01-14,13,a.example,9,high,7,£ 10000
""",
    "REST": """DATE,HOUR,SITE,KEY_VALUES_NAME,AD_REQUESTS,REVENUE,REVENUE_WITHOUT_CPD
20260114,13,a.example,ftbi=low,12345,1234.5,1
20260114,13,a.example,ftbi=high,7,0.01,1
""",
    "a custom dimension": """Date,Hour,Site,ftbi,Total ad requests,Total revenue
"Jan 14, 2026",13,a.example,low,12345,1234.50
"Jan 14, 2026",13,a.example,high,7,0.01
""",
    "a warehouse": """publisher,timestamp,hour,algorithm,requests,revenue
a.example,2026-01-14T13:00:00Z,5,low,12345,1234.5
a.example,2026-01-14T13:00:00Z,5,high,7.0,0.01
""",
    "JSON": "\n".join(
        json.dumps(total(13, *row, "a.example"), default=str)
        for row in (("low", 12_345, 1234.5), ("high", 7, 0.01))
    ),
}


@pytest.mark.parametrize("name", REPORTS)
def test_every_form_of_a_report_gives_the_same_rows(tmp_path, name):
    rows, reasons, stats = read(tmp_path, REPORTS[name])
    assert (rows, reasons, stats.is_cpm, [*stats.warnings]) == (EXPECTED, [], False, [])


def test_rows_that_are_not_of_the_test_are_counted_apart(tmp_path):
    left_out = read(tmp_path, INTERFACE)[2].not_auctions
    assert left_out == {OTHER_KEYS: 2, WITHOUT_MODEL: 3, TOTAL_ROWS: 1}


@pytest.mark.parametrize(
    ("options", "name"),
    [({"skipped_as": "none"}, "none"), ({"algorithms": ("skipped", "low", "high")}, "skipped")],
)
def test_skipped_requests_can_be_a_control(tmp_path, options, name):
    assert read(tmp_path, INTERFACE, **options)[0][2][2:] == (name, 1, 1_000_000)


def test_another_key_is_named_or_the_error_lists_the_keys(tmp_path):
    text = INTERFACE.replace(",ftbi=", ",floors=").replace("FTBI", "floors")
    assert read(tmp_path, text, key="floors")[0] == EXPECTED
    with pytest.raises(InputError, match="under the key ftbi; the report has floors, hb_pb"):
        read(tmp_path, text)


def test_a_report_with_no_tagged_request_is_refused(tmp_path):
    with pytest.raises(InputError, match="the report has no values"):
        read(tmp_path, "Date,Key-values,Total ad requests,Total revenue\n2026-01-14,,5,1\n")


def test_a_report_with_no_rows_yet_is_an_empty_log(tmp_path):
    log = save(tmp_path / "export.csv", INTERFACE.partition("1/14/26")[0])
    assert ftbi("replay", log, "--algorithms=low,high", "--out", tmp_path / "out") == 0
    assert summary(tmp_path / "out")["rows"]["read"] == 0


def test_totals_among_logs_of_auctions_are_named_as_such(tmp_path):
    with pytest.raises(InputError, match="it has totals, and the run has single auctions"):
        read(tmp_path, REPORTS["SOAP"], totals=False)


def test_the_hierarchical_view_of_ad_units_is_read(tmp_path):
    text = "Dimension.CUSTOM_CRITERIA,Ad unit ID 1,Dimension.DATE,Ad unit 1,Ad unit 2,"
    text += "Column.TOTAL_LINE_ITEM_LEVEL_CPM_AND_CPC_REVENUE\nftbi=low,7,2026-01-14,a,b,25531\n"
    rows = read(tmp_path, text, PUBLISHED_SHARE, shares=(0.5, 0.5))[0]
    assert rows == [("network", "01-14 00:00", "low", SHARE_SCALE // 2, 25_531)]


def test_adding_up_an_unknown_column_gives_a_warning(tmp_path):
    text = "Date,Godzina,Key-values,Total ad requests,Total impressions,Total revenue\n"
    text += "".join(f"2026-01-14,{hour},ftbi=low,1,1,1\n" for hour in (1, 2))
    (warning,) = read(tmp_path, text)[2].warnings
    assert warning.startswith("Rows were added up, whatever their Godzina. If that is the hour")
    assert not read(tmp_path, text, columns=(("hour", "Godzina"),))[2].warnings


def test_a_title_line_gives_the_currency(tmp_path):
    text = "Report currency,EUR\n" + REPORTS["REST"]
    rows = read(tmp_path, text, currency="USD", rates=(("EUR", 2.0),))[0]
    assert [row[3:] for row in rows] == [(12_345, 2_469_000_000), (7, 20_000)]


def test_a_report_may_have_shares_in_place_of_requests(tmp_path):
    text = "Date,Key-values,Total revenue,share\n2026-01-14,ftbi=low,1,25%\n"
    assert read(tmp_path, text, PUBLISHED_SHARE)[0][0][3] == SHARE_SCALE // 4


def test_headers_in_another_language_are_mapped(tmp_path):
    theirs = "Datum", "Stunde", "Website", "Schlüssel/Wert", "Anfragen", "Umsatz"
    text = ";".join(theirs) + "\n" + REPORTS["German"].partition("\n")[2]
    ours = "date", "hour", "publisher", "algorithm", "requests", "revenue"
    assert read(tmp_path, text, columns=tuple(zip(ours, theirs, strict=True)))[0] == EXPECTED


def test_a_day_and_an_hour_are_in_the_networks_time_zone(tmp_path):
    text = "Time zone,America/New_York\nDate,Hour,Key-values,Total ad requests,Total revenue\n"
    text += "2026-03-08,1,ftbi=low,1,1\n2026-03-08,3,ftbi=low,1,1\n"
    rows, _, stats = read(tmp_path, text, timezone="America/New_York")
    assert [row[:2] for row in rows] == [("network", "03-08 06:00"), ("network", "03-08 07:00")]
    assert not stats.warnings
    (warning,) = read(tmp_path, text)[2].warnings
    assert warning.endswith("give --timezone America/New_York")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Hour,Key-values,Total ad requests,Total revenue", "Add the dimension Date"),
        ("Date,Site,Total ad requests,Total revenue", "Add the dimension Key-values"),
        ("Dimension.DATE,Column.TOTAL_LINE_ITEM_LEVEL_ALL_REVENUE", "Add the dimension Key-values"),
        ("Date,Key-values,Total ad requests,Ad Exchange revenue", "Add the metric Total revenue"),
        ("Date,Key-values,Total impressions,Total revenue", "Add the metric Total ad requests"),
        ("domain_id,timestamp,algorithm,requests,revenue", "no publisher column"),
    ],
)
def test_an_unusable_report_is_told_what_it_lacks(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"{header}\n{','.join('1' * len(header.split(',')))}\n")


def test_impressions_cannot_be_mapped_to_requests(tmp_path):
    with pytest.raises(InputError, match="Total impressions cannot stand for requests"):
        read(tmp_path, INTERFACE, columns=(("requests", "Total impressions"),))


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ("5,ftbi=low,0,0", None),
        ("5,ftbi=low,,", None),
        ("5,ftbi=low,0,", None),
        ("5,ftbi=low,3,-1.5", None),
        ("5,ftbi=low,0,1.5", "revenue but no requests"),
        ("5,ftbi=low,,1.5", "Total ad requests is missing"),
        ("5,ftbi=low,3,", "Total revenue is missing"),
        ("5,ftbi=low,-3,1", "not a whole number"),
        ("5,ftbi=low,2.5,1", "not a whole number"),
        ("24,ftbi=low,3,1", "not an hour"),
        (",ftbi=low,3,1", "not an hour"),
        ("5,ftbi=,3,1", "Key-values is missing"),
        ("5,ftbi=ftl,3,1", "name of a policy"),
    ],
)
def test_a_row_is_used_or_rejected_with_its_reason(tmp_path, cells, reason):
    text = f"Date,Hour,Key-values,Total ad requests,Total revenue\n2026-01-14,{cells}\n"
    rows, reasons, _ = read(tmp_path, text)
    assert [reason in why for why in reasons] == [True] if reason else len(rows) == 1


def test_a_days_row_is_never_taken_for_an_hours_nor_the_reverse(tmp_path):
    daily = "Date,Key-values,Total ad requests,Total revenue\n2026-01-14,ftbi=low,1,1\n"
    assert read(tmp_path, daily, period=HOUR)[1] == [
        "the row is for a whole day, and the run's --period is shorter"
    ]
    assert not read(tmp_path, REPORTS["REST"], period=DAY)[0]
    table = "publisher,timestamp,algorithm,requests,revenue\np,2026-01-14{},low,1,1\n"
    assert [len(read(tmp_path, table.format(t), period=HOUR)[0]) for t in ("", " 00:00")] == [0, 1]


def period_of(tmp_path, rows, **options):
    log = str(save(tmp_path / "log.csv", csv_text(rows)))
    return peek_period([log], storage.open, ReadOptions(algorithms=("a1", "a2"), **options))


@pytest.mark.parametrize(
    ("minutes", "period"),
    [
        ([0], DAY),
        ([0, 60, 300], HOUR),
        ([180, 540], HOUR),
        (range(0, 14_400, 360), 6 * HOUR),
        ([0, 15, 30], 15 * MINUTE),
        ([0, 1440, 2820, 4260], DAY),  # The clocks go forward.
        ([0, 2880, 10080], DAY),
        ([*range(0, 1800, 60), 7], HOUR),
    ],
)
def test_the_period_is_inferred_from_the_gaps(tmp_path, minutes, period):
    rows = [total(n, "a1", 1, 1, period=timedelta(minutes=1)) for n in minutes]
    assert period_of(tmp_path, rows) == period


def test_publishers_may_cut_their_days_at_different_hours(tmp_path):
    rows = [total(24 * day + hour, "a1", 1, 1, f"p{hour}") for day in range(3) for hour in (0, 5)]
    assert period_of(tmp_path, rows) == DAY


def test_a_given_period_stands_unless_the_rows_are_finer(tmp_path):
    assert period_of(tmp_path, totals(1), period=HOUR) == HOUR
    with pytest.raises(InputError, match="--period 24h, and the log has a row every 1h"):
        period_of(tmp_path, totals(5), period=DAY)
    with pytest.raises(InputError, match="not whole periods apart"):
        period_of(tmp_path, totals(5, period=timedelta(seconds=7)))


@pytest.mark.parametrize(
    "header",
    [
        "publisher,timestamp,algorithm,revenue,date,hour,site",
        "publisher,timestamp,algorithm,revenue,share,requests",
        "publisher,timestamp,algorithm,revenue,auction_id,requests",
    ],
)
def test_a_split_with_such_columns_is_still_a_split(tmp_path, header):
    log = save(tmp_path / "log.csv", f"{header}\n{','.join('1' * len(header.split(',')))}\n")
    options = ReadOptions(algorithms=("a1", "a2"), shares=(0.5, 0.5))
    assert [layout.kind for layout in peek_layouts(str(log), storage.open, options)] == [
        "a traffic split"
    ]


NO_REQUESTS = "Date,Site,Key-values,Total revenue\n" + "".join(
    f"2026-01-{day},a.example,ftbi={name},1\n" for day in (13, 14, 15) for name in ("low", "high")
)


def publish(folder, at, weights, skip_rate=0):
    groups = [
        {
            "modelVersion": name,
            "modelWeight": weight,
            "schema": {"fields": ["mediaType"]},
            "values": {"*": 1},
        }
        for name, weight in zip(("low", "high"), weights, strict=True)
    ]
    data = {"modelTimestamp": (seconds := to_micros(at) // 10**6), "skipRate": skip_rate}
    data |= {"floorsSchemaVersion": 2, "modelGroups": groups}
    save(folder / f"a.example-{seconds}.json", json.dumps(data))


def test_without_requests_each_period_has_the_shares_that_were_published_for_it(tmp_path):
    publish(folder := tmp_path / "published", MIDNIGHT, (50, 50), skip_rate=20)
    publish(folder, MIDNIGHT + timedelta(hours=30), (10, 90))
    published = PublishedFloors.of(str(folder))
    rows, reasons, stats = read(
        tmp_path, NO_REQUESTS, PUBLISHED_SHARE, published=published, algorithms=()
    )
    assert [row[3] / SHARE_SCALE for row in rows] == [0.5, 0.5, 0.2, 0.8]
    assert len(reasons) == 2 and "no floors file" in reasons[0]
    assert ["moved within some periods" in warning for warning in stats.warnings] == [True]
    text = "Date,Site,Key-values,Total revenue\n2026-01-14,a.example,ftbi=skipped,1\n"
    rows = read(tmp_path, text, PUBLISHED_SHARE, published=published, algorithms=("skipped", "low"))
    assert rows[0][0][3] == SHARE_SCALE // 5


def test_without_requests_the_report_says_that_the_split_cannot_be_checked(tmp_path, capsys):
    log = save(tmp_path / "export.csv", NO_REQUESTS)
    assert (
        ftbi("replay", log, "--algorithms=low,high", "--shares=0.8,0.2", "--out", tmp_path / "out")
        == 0
    )
    assert "the split cannot be checked" in capsys.readouterr().out
    high = summary(tmp_path / "out")["algorithms"]["high"]
    assert high["lift_vs_incumbent"]["value"] == pytest.approx(3)
    assert high["revenue_per_thousand"] is None
