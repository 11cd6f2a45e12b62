"""What the sink of a stream does with a selection that is older than the one it has stored."""

from datetime import timedelta

import pytest

from ftbi.schemas.outputs import Selections
from ftbi.transforms.stream_sink import Destination, WriteStreamFn
from tests.support.logs import START


@pytest.mark.parametrize(
    ("may_rewind", "seconds_later", "stored"),
    [(True, -1, "first"), (True, 0, "second"), (True, 1, "second"), (False, -1, "second")],
)
def test_only_a_rewound_source_has_older_selections_dropped(
    tmp_path, may_rewind, seconds_later, stored
):
    destination = Destination(str(tmp_path))
    (fn := WriteStreamFn(destination, may_rewind)).setup()
    for algorithm, time in (("first", START), ("second", START + timedelta(0, seconds_later))):
        fn.start_bundle()
        selection = {"publisher": "p", "algorithm": algorithm, "timestamp": time, "settled": time}
        fn.process(Selections([selection]))
        fn.finish_bundle()
    assert destination.open().read_selection("p")["algorithm"] == stored
