"""`ftbi ladder`."""

import json

import pytest

from tests.support.logs import ftbi, save
from tests.support.prebid_js import node

RULES = {
    "schema": {"fields": ["mediaType", "size"]},
    "values": {"banner|300x250": 0.35, "banner|*": 0.1, "video|*": None, "native|*": 0},
    "default": 0.05,
}
GROUP = RULES | {"modelVersion": "today", "modelWeight": 100, "modelTimestamp": 5, "skipRate": 5}
FILES = {
    "version 1": RULES | {"currency": "EUR", "modelVersion": "today"},
    "version 2": {
        "currency": "EUR",
        "floorsSchemaVersion": 2,
        "modelGroups": [GROUP],
        "default": 9,
    },
    "in a page": {"floors": {"skipRate": 5, "data": RULES | {"currency": "EUR"}}},
    "two groups": {
        "currency": "EUR",
        "modelGroups": [GROUP | {"modelVersion": "b", "modelWeight": 1, "default": 7}, GROUP],
    },
}


@pytest.fixture
def ladder(tmp_path, capsys):
    def made(data, *options, status=0):
        source = save(tmp_path / "floors.json", data if isinstance(data, str) else json.dumps(data))
        options = options or ("--scale=0.5,2,4",)
        out = tmp_path / "models.json"
        assert ftbi("ladder", source, *options, "--out", out) == status
        return None if status else json.loads(out.read_text()), "".join(capsys.readouterr())

    return made


def floors(models):
    return {g["modelVersion"]: [*g["values"].values(), g["default"]] for g in models["modelGroups"]}


@pytest.mark.parametrize("data", FILES.values(), ids=FILES)
def test_prebid_js_takes_the_ladder_and_the_files_made_from_it(ladder, tmp_path, data):
    models, printed = ladder(data)
    assert [*floors(models).items()] == [
        ("x1", [0.35, 0.1, None, 0, 0.05]),
        ("x0.5", [0.175, 0.05, None, 0, 0.025]),
        ("x2", [0.7, 0.2, None, 0, 0.1]),
        ("x4", [1.4, 0.4, None, 0, 0.2]),
    ]
    assert models["currency"] == "EUR" and not models.keys() & {*RULES, "modelVersion"}
    assert len({group.get("skipRate") for group in models["modelGroups"]}) == 1
    assert "no floor at all, in 1 of its rules" in printed
    assert "collapse" not in printed and ("Only today" in printed) == (data is FILES["two groups"])

    paths = tmp_path / "models.json", tmp_path / "out/p.json"
    assert ftbi("floors", "--publisher=p", "--models", paths[0], "--out", tmp_path / "out") == 0
    for checked in json.loads(node("validate.mjs", *paths)):
        assert checked["valid"]
        for group, ours in zip(checked["data"]["modelGroups"], models["modelGroups"], strict=True):
            assert group["values"] == ours["values"] | {"*|*": ours["default"]}


def test_a_ladder_is_extended_from_its_own_first_step(ladder):
    models, _ = ladder(ladder(RULES)[0], "--scale=10,1,0.50,10.0")
    assert {name: own[0] for name, own in floors(models).items()} == {
        "x1": 0.35,
        "x10": 3.5,
        "x0.5": 0.175,
    }


def test_a_default_alone_becomes_a_rule(ladder, tmp_path):
    assert floors(ladder({"default": 0.2}, "--scale=2")[0]) == {"x1": [0.2, 0.2], "x2": [0.4, 0.4]}
    assert json.loads(node("validate.mjs", tmp_path / "models.json"))[0]["valid"]


def test_limits_apply_to_the_copies_alone(ladder):
    models, printed = ladder(RULES, "--scale=0.5,4", "--min=0.06", "--max=0.3")
    assert floors(models) == {
        "x1": [0.35, 0.1, None, 0, 0.05],
        "x0.5": [0.175, 0.06, None, 0, 0.06],
        "x4": [0.3, 0.3, None, 0, 0.2],
    }
    assert "2 of its own stay outside" in printed


@pytest.mark.parametrize(
    ("data", "options", "warning"),
    [
        (
            {"floors": {"floorMin": 0.5, "data": RULES}},
            (),
            "x0.5 and x1 collapse into one for every floor, because of floorMin",
        ),
        (
            {"modelGroups": [GROUP | {"floorMin": 0.1}]},
            (),
            "x1 and x2 collapse into one for 1 of the 3 floors, because of floorMin",
        ),
        (
            RULES,
            ("--scale=2,4", "--max=0.5"),
            "x2 and x4 collapse into one for 1 of the 3 floors, because of --max",
        ),
        (RULES, ("--scale=0.25,0.5", "--min=0.05"), "2 of the 3 floors, because of --min"),
        (RULES, ("--scale=1.00001",), "every floor, because of rounding"),
        (
            RULES | {"values": {f"banner|{n}x{'9' * 200}": 1 for n in range(90)}},
            (),
            "bytes; by default Prebid Server takes 65,000",
        ),
    ],
)
def test_warnings(ladder, data, options, warning):
    assert warning in ladder(data, *options)[1]


@pytest.mark.parametrize(
    ("data", "options", "error"),
    [
        ("{", (), "not valid JSON"),
        ([], (), "not Prebid's floors data"),
        ({"floors": {"endpoint": {"url": "https://a.example"}}}, (), "not Prebid's floors data"),
        (RULES | {"values": {"banner|*": "0.5"}}, (), "must be a number"),
        (RULES | {"values": {"banner|*": 1e308}}, (), "not valid JSON|must be a number"),
        (RULES | {"values": {"banner": 1}}, (), "one part for each"),
        (RULES | {"values": {"*|*": 0}, "default": 0}, (), "nothing to scale"),
        (RULES | {"floorMin": "0.5"}, (), "floorMin must be a number"),
        (RULES, ("--scale=1",), "other than 1"),
        (RULES, ("--scale=0,2",), "not a number above 0"),
        (RULES, ("--scale=2", "--min=2", "--max=1"), "--min is above --max"),
    ],
)
def test_what_cannot_be_scaled_writes_nothing(ladder, tmp_path, data, options, error):
    printed = ladder(data, *options, status=2)[1]
    assert (
        any(text in printed for text in error.split("|"))
        and not (tmp_path / "models.json").exists()
    )


def test_a_limit_inside_todays_floors_is_said_to_reverse_steps(ladder):
    models, printed = ladder(RULES, "--scale=2", "--max=0.3")
    assert [each[0] for each in floors(models).values()] == [0.35, 0.3]
    assert "a higher step can have a lower floor" in printed and "collapse" not in printed


def test_replacing_a_ladder_names_the_steps_that_go(ladder):
    ladder(RULES, "--scale=0.5,2")
    assert "no longer" not in ladder(RULES, "--scale=0.5,2", "--scale=4")[1]
    assert "models.json no longer has x0.5, x2;" in ladder(RULES, "--scale=4")[1]


def test_todays_file_is_never_replaced(tmp_path):
    source = save(tmp_path / "floors.json", text := json.dumps(RULES))
    assert ftbi("ladder", source, "--scale=2", "--out", source) == 2 and source.read_text() == text
