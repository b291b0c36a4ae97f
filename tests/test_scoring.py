import contextlib
import json

import numpy as np
import pytest
import wfdb
from file_helpers import signal, write_wfdb
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from streamfecg import Beat, InputError
from streamfecg.analysis.results import ResultWriter
from streamfecg.cli import main
from streamfecg.formats.labels import read_beats
from streamfecg.scoring import match, score

SAMPLES = 356 + 432 * np.arange(30)
SECONDS = SAMPLES / 1000


def test_matching_is_one_to_one_and_as_large_as_possible():
    rng = np.random.default_rng(0)
    for _ in range(200):
        truth, found = (np.sort(rng.uniform(0, 1, rng.integers(1, 20))) for _ in range(2))
        partners = match(truth, found)
        paired = partners[partners >= 0]
        assert len(set(paired)) == len(paired) and np.all(abs(found[paired] - truth[partners >= 0]) <= 0.05)
        assert len(paired) == np.sum(maximum_bipartite_matching(csr_array(abs(truth[:, None] - found) <= 0.05)) >= 0)


def test_figures():
    result = score([1, 2, 3, 4], [3.051, 0.96, 1.01, 2.05, 9])
    assert (result.matched, result.missed, result.extra) == (2, 2, 3)
    assert (result.sensitivity, result.precision, result.f1) == pytest.approx((50, 40, 400 / 9))
    assert (result.offset_ms, result.rr_error_ms) == pytest.approx((30, 40))
    assert score([1], []).f1 == 0 and np.isnan(score([], []).f1)


def test_detections_where_nobody_labelled_can_be_ignored():
    truth, found = [1, 1.5, 2, 6, 6.5], [0.3, 0.98, 1.2, 4, 6.52, 8]
    assert (score(truth, found).extra, score(truth, found, labelled_only=True).extra) == (4, 1)


def listed(form, heading=""):
    return heading + "".join(form.format(n=n, s=n / 1000, k=k) + "\n" for k, n in enumerate(SAMPLES))


def rdann(time, heading):
    rhythm = time.format(n=50, s=0.05) + "     +    0    0    0\t(N at rest\n"
    return listed(time + "     N    0    0    0", f"{heading}  Type  Sub Chan  Num\tAux\n{rhythm}")


LISTS = {
    "samples": listed("{n}"),
    "seconds": listed("{s}"),
    "savetxt": listed("{n:.18e}"),
    "windows": listed("{n}\r").encode("utf-16"),
    "decimal commas": listed("{s:.3f}").replace(".", ","),
    "code page": listed("{s};\r", "# Schläge\r\nZeit (s);\r\n").replace(".", ",").encode("cp1252"),
    "milliseconds": listed("{n}.0", "time_ms\n"),
    "padded": listed("{n}") + "NaN\nNaN\n",
    "beside another list": listed("{s},\n,{s}1", "time_s,mother\n"),
    "numbered": listed("{k},{n}"),
    "pandas": listed("{k},{s}", ",time\n"),
    "one line": ", ".join(map(str, SAMPLES)),
    "rdann": listed("0:{s:06.3f}  {n}  N  0", "0:00.050  50  +  0  (N\n"),
    "rdann -v": rdann("0:{s:06.3f} {n:8}", "      Time   Sample #"),
    "rdann -v -e": rdann("0:00:{s:06.3f} {n:8}", "Elapsed time  Sample #"),
    "rdann -v -x": rdann("{s:9.3f}   0.00592 0.0000986", "  Seconds   Minutes     Hours"),
    "rdann -v, time of day": rdann("[10:15:{s:06.3f}] {n:8}", "      Time     Sample #"),
    "rdann -v, date": rdann("[10:15:{s:06.3f} 14/03/2026] {n:8}", "      Time       Date     Sample #"),
    "titles": listed("{n}", "a01\n2026-03-14\nSubject 3\n30 beats\nsample\n------\n"),
    "beats.csv": listed("fetal,{s},99\nmaternal,{s}1,99", "heart,time_s,emitted_s\n"),
}


@pytest.mark.parametrize("name", LISTS)
def test_text_lists(tmp_path, name):
    (tmp_path / "b.txt").write_bytes(LISTS[name] if isinstance(LISTS[name], bytes) else LISTS[name].encode())
    np.testing.assert_allclose(read_beats(tmp_path / "b.txt", 1000), SECONDS, strict=True)


@pytest.mark.parametrize(
    "text, message",
    [
        (listed("{n}"), "--fs"),
        (listed("{n}.5"), "seconds, milliseconds or samples"),
        (listed("{s}") + "oops\n", "line 31"),
        (listed("{s}", "time_s\nabout 0.1\n"), "line 2"),
        (listed("fetal,{s}", "heart,time_s\n") + "baby,99.0\n", "line 32: the heart is 'baby'"),
        *(
            (listed("{n}", f"{first}\n"), "line 1: .* not a beat's time")
            for first in ("35x", "x355", "3 5 5", "???", "#DIV/0!")
        ),
        *(
            (listed("{s}", f"{first}\n"), "line 1: .* not a beat's time")
            for first in ("O.355", "0.3.5", "0.3.55", "0.1 s?", "NaN", "?")
        ),
        (listed("{s}") + "n/a\n99.0\n", "line 31"),
        (listed("fetal,{s}", "heart,time_s\nfetal,\n"), "line 2"),
        (listed("{s}", "time_s\noops\n"), "line 2"),
        (listed("{n},N", "35x,N\n"), "line 1"),
        (LISTS["rdann -v"].replace("0:00.050", "0:0x.050"), "line 2: .* not a line of rdann"),
    ],
    ids=lambda value: value[:12],
)
def test_doubtful_lists_are_refused(tmp_path, text, message):
    (tmp_path / "b.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_beats(tmp_path / "b.txt")


def test_times_of_day_give_the_rate_of_rdanns_sample_numbers(tmp_path):
    rows = (
        f"[{'23:59' if n < 1800 else '00:00'}:{(55 + n / 360) % 60:06.3f}] {n} N 0 0 0" for n in range(99, 9999, 170)
    )
    (tmp_path / "b.txt").write_text("\n".join(rows))
    np.testing.assert_allclose(read_beats(tmp_path / "b.txt"), np.arange(99, 9999, 170) / 360)


def test_annotations_take_their_rate_from_the_file_or_the_record(tmp_path):
    marks = {"sample": np.array([5, 100, 3000, 90_000]), "symbol": [*"+NV~"], "aux_note": ["(N", "", "", "odd"]}
    wfdb.wrann("r", "own", fs=500, write_dir=str(tmp_path), **marks)
    wfdb.wrann("r", "bare", write_dir=str(tmp_path), **marks)
    write_wfdb(tmp_path / "r", signal(), fs=250)
    assert read_beats(tmp_path / "r.own").tolist() == [0.2, 6]
    assert read_beats(tmp_path / "r.bare").tolist() == [0.4, 12]
    with pytest.raises(InputError, match="500 Hz, not the 1000 Hz"):
        read_beats(tmp_path / "r.own", 1000)
    with pytest.raises(InputError, match="not a whole WFDB annotation file"):
        read_beats(tmp_path / "r.dat")


def test_any_bytes_end_in_beats_or_a_clear_error(tmp_path):
    rng = np.random.default_rng(0)
    good = [text if isinstance(text, bytes) else text.encode() for text in LISTS.values()]
    for _ in range(300):
        data = bytearray(good[rng.integers(len(good))][: rng.integers(1, 120)])
        data[rng.integers(len(data))] = rng.choice([*b'\0\n,;"e-x\xec\xfc'])
        (tmp_path / "b").write_bytes(data)
        with contextlib.suppress(InputError):
            assert np.isfinite(read_beats(tmp_path / "b", 1000)).all()


@pytest.mark.parametrize("name", ["cinc2013/a01.fqrs", "adfecgdb/r10.edf.qrs", "mitdb/200.atr"])
def test_public_labels_read_as_in_the_wfdb_package(data, name):
    marks = wfdb.rdann(str((data / name).with_suffix("")), name.rpartition(".")[2])
    beats = marks.sample[np.isin(marks.symbol, [*"NVAF"])]
    np.testing.assert_allclose(read_beats(data / name), beats / marks.fs)


def test_the_command_counts_samples_at_the_rate_of_the_results(tmp_path, capsys):
    writer = ResultWriter(tmp_path / "r", {"fs": 1000})
    writer.write([Beat(time + 0.02, time + 1, "fetal", 1.0) for time in SECONDS[3:]] + [Beat(5, 6, "maternal", 1.0)])
    writer.close(20)
    (tmp_path / "labels.txt").write_text(LISTS["samples"])
    call = ["score", str(tmp_path / "r"), str(tmp_path / "labels.txt")]
    assert main([*call, "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["matched"], figures["missed"], figures["extra"], figures["offset_ms"]) == (27, 3, 0, 20)
    assert main([*call, "--tolerance-ms", "10"]) == 0 and "F1 0.00" in capsys.readouterr().out
    assert main([*call[:2], str(tmp_path / "absent")]) == 2
