"""Each way of saving a delimited or JSON log gives the clean file's rows."""

import bz2
import gzip
import json
import lzma

import pytest

from ftbi.formats.files import decoding
from ftbi.formats.files.compression import zstd
from ftbi.schemas import InputError
from tests.support.logs import HEADER, as_read, auctions, read

ROWS = auctions(40, publishers=("007", "NA", "null", "1e5", "café"))
FIELDS = [[str(value) for value in row.values()] for row in ROWS]
LINES = [HEADER, *map(",".join, FIELDS)]
CLEAN = "\n".join(LINES) + "\n"
OBJECTS = [row | {"timestamp": row["timestamp"].isoformat()} for row in ROWS]
JSON_LINES = "".join(json.dumps(row) + "\n" for row in OBJECTS)


def with_header(header):
    return CLEAN.replace(HEADER, header)


def reversed_columns(line):
    return ",".join(reversed(line.split(",")))


FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN[:-1],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{f"separated by {mark!r}": CLEAN.replace(",", mark) for mark in ";\t|^"},
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in LINES),
    "spaces around quotes": "".join('"' + line.replace(",", '" , "') + '"\n' for line in LINES),
    "spaces around values": CLEAN.replace(",", " , "),
    "titles": 'sep=,\n"Floors test, week 3"\nExported,2026-01-20,,,\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "a separator ends each row": HEADER + "\n" + "".join(line + ",\n" for line in LINES[1:]),
    "a separator ends the header": with_header(HEADER + ","),
    "joined": "\n".join([*LINES[:9], "\ufeff" + HEADER.upper(), *LINES[9:20], HEADER, *LINES[20:]]),
    "joined in another order": "\n".join(
        [*LINES[:9], *map(reversed_columns, [HEADER, *LINES[9:]])]
    ),
    "headers as people write them": with_header(
        'Publisher, TIMESTAMP ,Auction ID,"Revenue\nA1",revenueA2'
    ),
    "an extra column with separators and breaks": HEADER
    + ",note\n"
    + "".join(f'{line},"a,\n""b"""\n' for line in LINES[1:]),
    "decimal commas": "\n".join(
        [
            HEADER.replace(",", ";"),
            *(";".join(c[:3] + [v.replace(".", ",") + " €" for v in c[3:]]) for c in FIELDS),
        ]
    ),
    "micros": "\n".join(
        [HEADER + "_micros", *(",".join([*c[:4], str(int(float(c[4]) * 1e6))]) for c in FIELDS)]
    ),
    "gzip": gzip.compress(CLEAN.encode()),
    "joined gzip": gzip.compress(CLEAN[:500].encode()) + gzip.compress(CLEAN[500:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zstd": zstd.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "json lines": JSON_LINES,
    "json lines, windows": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines, gzip": gzip.compress(JSON_LINES.encode()),
    "json lines of mixed types": "\n".join(
        json.dumps(row | {"revenue_a1": str(row["revenue_a1"])} if i % 2 else row)
        for i, row in enumerate(OBJECTS)
    ),
    "json lines, nested": "\n".join(
        json.dumps(
            {
                "publisher": p,
                "timestamp": t,
                "auction": {"id": i},
                "revenue": {"a1": a, "a2": b},
                "tags": [1, {}],
            }
        )
        for p, t, i, a, b in map(dict.values, OBJECTS)
    ),
    "json array": json.dumps(OBJECTS),
    "json array, indented": "\ufeff" + json.dumps(OBJECTS, indent=2, ensure_ascii=False),
    "json objects, indented": "\n".join(json.dumps(row, indent=2) for row in OBJECTS),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "log"

    return save


@pytest.mark.parametrize("form", FORMS)
def test_each_format_gives_the_clean_rows(saved, form):
    assert read(saved(FORMS[form]), len(ROWS)) == (as_read(ROWS), [], [])


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("size", [61, 1000])
def test_rows_and_line_numbers_do_not_depend_on_block_boundaries(
    saved, monkeypatch, size, line_end
):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", size)
    rows = auctions(1150)
    lines = [",".join(map(str, row.values())) + ',"one\ntwo"' for row in rows]
    text = "\n".join([HEADER + ",note", *lines[:-5], '"stray', *lines[-5:], ""])
    found, rejected, _ = read(saved(text.replace("\n", line_end)), len(rows) + 1)
    assert found == as_read(rows)
    assert [(row["position"], row["row"]) for row in rejected] == [(2 + 2 * 1145, '"stray')]


def test_quoted_separators_and_breaks_stay_in_a_name(saved):
    found, _, _ = read(saved(f'{HEADER}\n"a, ""b""\nc",2026-01-05,1,1,2\n'), 1)
    assert found[0][0] == 'a, "b"\nc'


def test_invisible_differences_do_not_split_a_publisher(saved):
    names = ["Café M", "Cafe\u0301 M", "Café\u00a0M", "\u200bCafé M\0"]
    found, _, _ = read(saved(HEADER + "".join(f"\n{name},2026-01-05,,1,2" for name in names)), 4)
    assert [row[0] for row in found] == ["Café M"] * 4


def test_a_code_page_is_guessed_with_a_warning_or_given(saved):
    found, _, (warning,) = read(saved(CLEAN.encode("cp1252")), len(ROWS))
    assert found == as_read(ROWS) and "--encoding" in warning
    found, _, warnings = read(
        saved(CLEAN.replace("café", "кафе").encode("cp1251")), len(ROWS), encoding="cp1251"
    )
    assert "кафе" in {row[0] for row in found} and not warnings


def test_a_users_own_names_are_mapped(saved):
    log = saved(with_header("domain,TimeUsec2,auction_id,rev_control,rev_test"))
    with pytest.raises(InputError, match=r"found: domain, TimeUsec2, .*--column publisher=YOUR"):
        read(log)
    ours = "publisher", "timestamp", "revenue_control", "revenue_test"
    columns = tuple(zip(ours, ("Domain", "TimeUsec2", "rev_control", "rev_test"), strict=True))
    assert read(log, len(ROWS), columns=columns)[0] == as_read(ROWS)
    with pytest.raises(InputError, match="no auction_id column"):
        read(
            saved(with_header(HEADER.replace("auction_id", "id"))), columns=(("auction_id", "idd"),)
        )


def test_two_columns_for_one_role_are_refused(saved):
    with pytest.raises(InputError, match="2 columns could be revenue_a1"):
        read(saved(f"{HEADER},Revenue A1\np,2026-01-05,1,1,2,3\n"))


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"p,2026-01-05,1,1", "fewer cells"),
        (b"p,2026-01-05,1,1,5,2", "more cells"),
        (b'"p,2026-01-05,1,1,2', "stray quote"),
        (b"p\xff,2026-01-05,1,1,2", "not valid text"),
        (b"p,2026-02-30,1,1,2", "timestamp is not a time"),
        (b"p,2026-01-05,1,#N/A,2", "revenue_a1 is not a number"),
        (b"Total,,,12,13", "timestamp is missing"),
        (b"p" * 1001 + b",2026-01-05,1,1,2", "publisher is too long"),
    ],
)
def test_a_bad_line_rejects_only_that_row(saved, line, reason):
    lines = CLEAN.encode().splitlines()
    found, (rejected,), _ = read(
        saved(b"\n".join([*lines[:7], line, *lines[7:], b""])), len(ROWS) + 1
    )
    assert found == as_read(ROWS)
    assert reason in rejected["reason"]
    assert (rejected["position"], rejected["row"]) == (8, line.decode(errors="backslashreplace"))


@pytest.mark.parametrize(
    "line",
    [
        "{",
        "[]",
        '{"publisher": "p"}',
        '{"a":' * 5000 + "1" + "}" * 5000,
        json.dumps(OBJECTS[0])[:-9],
        json.dumps(OBJECTS[0] | {"revenue_a1": True}),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("at", [0, 7])
def test_a_bad_json_line_rejects_only_that_row(saved, line, at):
    lines = JSON_LINES.splitlines()
    found, (rejected,), _ = read(
        saved("\n".join([*lines[:at], line, *lines[at:], ""])), len(ROWS) + 1
    )
    assert (found, rejected["position"], rejected["row"]) == (as_read(ROWS), at + 1, line)


def test_json_numbers_keep_their_meaning(saved):
    line = (
        '{"publisher": 1e5, "timestamp": 1767571200.25, "auction_id": 12345678901234567890123, '
        '"revenue_a1": 1.234, "revenue_a2": "0,5"}'
    )
    assert read(saved(line), 1)[0] == [
        ("1e5", 1767571200250000, "12345678901234567890123", 1234000, 500000)
    ]


def test_data_above_the_header_is_not_lost(saved):
    _, (rejected,), _ = read(saved(f"{LINES[1]}\n{CLEAN}"), len(ROWS) + 1)
    assert rejected["row"] == LINES[1]


@pytest.mark.parametrize("content", ["", "\n", HEADER, HEADER + "\n", "[]", gzip.compress(b"")])
def test_no_rows_is_no_error(saved, content):
    assert read(saved(content), 0) == ([], [], [])


@pytest.mark.parametrize(
    "form", ["gzip", "bzip2", "zstd", "xz", "json array", "json objects, indented"]
)
@pytest.mark.parametrize("lost", [1, 200])
def test_a_truncated_file_is_named(saved, form, lost):
    with pytest.raises(InputError, match=r"log: .*cut off"):
        read(saved(FORMS[form][:-lost]))


@pytest.mark.parametrize("text", [CLEAN, JSON_LINES], ids=["csv", "json"])
def test_text_truncated_inside_a_row_warns(saved, text):
    found, rejected, (warning,) = read(saved(text[:-20]), len(ROWS))
    assert (len(found), len(rejected)) == (len(ROWS) - 1, 1) and "log looks cut off" in warning


def test_an_endless_line_is_refused(saved):
    with pytest.raises(InputError, match="longer than the limit"):
        read(saved(gzip.compress(CLEAN.encode()) + gzip.compress(b"x" * 2**20, 1) * 5000))


def test_bids_become_revenue(saved):
    header = "publisher,timestamp,bid_1,bid_2,reserve_low,reserve_high\n"
    bids = ["5,3,1,4", "5,,1,5", "5,3,3,6", "2,3,1,1", ",,1,1", "5,x,1,1"]
    found, rejected, _ = read(
        saved(header + "".join(f"p,2026-01-05,{row}\n" for row in bids)), len(bids)
    )
    assert [(a // 10**6, b // 10**6) for *_, a, b in found] == [(3, 4), (1, 5), (3, 0), (0, 0)]
    assert [row["reason"] for row in rejected] == [
        "bid_2 is above bid_1",
        "bid_2 is not a number",
    ]
