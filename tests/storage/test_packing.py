"""Each kind of value comes back from a file as it went in."""

import datetime
import pickle
import time
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil import tz

import ngmm
from ngmm.formula import learn
from ngmm.storage import archive
from ngmm.storage.packing import Packer
from ngmm.storage.unpacking import Unpacker


@pytest.fixture
def again(tmp_path):
    def through_a_file(value):
        packer = Packer()
        archive.write(tmp_path / "value", {"value": packer.pack(value)}, packer.arrays)
        content, arrays = archive.read(tmp_path / "value")
        return Unpacker(arrays, {}, None, False).unpack(content["value"])

    return through_a_file


def test_plain_values_keep_their_types(again):
    value = {1: (2.0, [None, True]), ("a", 2): {"type": "array"}, "é\ud800": -np.inf, 0.1: 2**70}
    assert repr(again(value)) == repr(value)


@pytest.mark.parametrize(
    "tensor",
    [
        torch.tensor(0.1, dtype=torch.float64),
        torch.arange(6, dtype=torch.float32).reshape(2, 3).T,
        torch.empty(0, 3, dtype=torch.int64),
        torch.tensor([True, False]),
    ],
)
def test_tensors_are_exact(again, tensor):
    loaded = again(tensor)
    assert loaded.dtype == tensor.dtype and torch.equal(loaded, tensor)


DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = [
    pd.RangeIndex(5, 0, -2, name="row"),
    pd.Index([3, 3, 2**62]),
    pd.Index(["b", None, "a"], name=("two", "parts")),
    pd.Index([1, "1", (1, 2.5), Decimal("0.10"), datetime.date(2024, 1, 1), DAYS[0]]),
    pd.Index([1, None], dtype="Int64"),
    pd.CategoricalIndex(["b", "a"], categories=["b", "c", "a"], ordered=True),
    pd.MultiIndex.from_arrays([["a", "a", None], DAYS], names=["g", None]),
    DAYS.tz_localize("Europe/Paris"),
    DAYS.tz_localize(datetime.timezone(-datetime.timedelta(hours=3, minutes=30))),
    DAYS.to_period("M"),
    DAYS - DAYS[0],
    pd.interval_range(0, 3),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_frames_keep_their_index(again, index):
    frame = pd.DataFrame({"x": np.arange(len(index)), 2: "text"}, index=index)
    pd.testing.assert_frame_equal(again(frame), frame, check_freq=False)


def test_a_label_of_an_unknown_type_is_kept_as_text(again):
    assert list(again(pd.Index([UUID(int=1)]))) == [str(UUID(int=1))]


def test_an_encoder_keeps_its_knots_scalings_and_levels(again):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"y": random.normal(size=30), "x": random.normal(size=30)})
    data = data.assign(a=list("cab") * 10, t=np.repeat(DAYS, 10), g=np.arange(30) // 2)
    terms = "bs(x, df=4) + cr(x, df=3, constraints='center') + poly(x, 2) + C(a, Sum):scale(x)"
    terms += " + I(t - min(t)) + I(x > quantile(x, 0.2)) + nn(a, t, hidden=(2, 2)) + (x | t/g)"
    encoder, design, table = learn(f"y ~ {terms}", data, "real")
    loaded = again(encoder).encode(again(table).take(slice(20, 25)))
    np.testing.assert_allclose(loaded.fixed, design.fixed[20:25], atol=1e-14)
    np.testing.assert_array_equal(loaded.networks[0].codes, design.networks[0].codes[20:25])
    np.testing.assert_array_equal(loaded.codes["t:g"], design.codes["t:g"][20:25])


ZONES = [
    tz.tzlocal,
    lambda: tz.gettz("Australia/Lord_Howe"),
    lambda: tz.tzoffset("odd", 3630),
    tz.tzutc,
]


@pytest.fixture
def local_zone(monkeypatch):
    def move(rule):
        monkeypatch.setenv("TZ", rule)
        time.tzset()

    yield move
    monkeypatch.undo()
    time.tzset()


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="needs to set the local zone")
@pytest.mark.parametrize("zone", ZONES)
def test_a_zone_keeps_its_clock_wherever_the_file_is_opened(zone, local_zone, tmp_path):
    local_zone("EST5EDT,M3.2.0,M11.1.0")
    times = pd.date_range("2023-01-01", periods=900, freq="1111min", tz="UTC").tz_convert(zone())
    data = pd.DataFrame({"t": times, "y": np.sin(np.arange(900)) + times.hour}, index=times)
    fit, clock = ngmm.glmm("y ~ t.dt.hour", data), times.tz_localize(None)
    expected = fit.fittedvalues.to_numpy()
    fit.save(tmp_path / "fit")
    local_zone("JST-9")
    ngmm.load(tmp_path / "fit").save(tmp_path / "again")
    loaded = pickle.loads(pickle.dumps(ngmm.load(tmp_path / "again"))).fittedvalues
    np.testing.assert_array_equal(loaded, expected)
    assert loaded.index.tz_localize(None).equals(clock)
