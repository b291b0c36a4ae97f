"""Small recordings with known samples, for the tests of the readers."""

import numpy as np

from streamfecg.formats.leads import open_leads


def signal(samples=3000, leads=3, seed=0):
    """Noise in whole tenths of a microvolt, which every format holds exactly."""
    return np.random.default_rng(seed).integers(-2000, 2000, (samples, leads)) / 10


def read(path, block=777, **options):
    leads = open_leads(path, **options)
    return leads, np.concatenate(list(leads.blocks(block)))


def same(found, expected, atol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, strict=True)


def write_wfdb(stem, uv, fs=250, names=None, claimed=None):
    names = names or [f"AECG{k + 1}" for k in range(uv.shape[1])]
    np.where(np.isnan(uv), -32768, np.round(10 * uv)).astype("<i2").tofile(f"{stem}.dat")
    lines = [f"rec {len(names)} {fs} {len(uv) if claimed is None else claimed}"]
    lines += [f"{stem.name}.dat 16 10/uV 16 0 0 0 0 {name}" for name in names]
    header = stem.with_name(f"{stem.name}.hea")
    header.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return header


def write_edf(path, uv, fs=250, onsets=None, claimed=None):
    """Records of one second. With `onsets` the file is EDF+D."""
    records, leads = len(uv) // fs, uv.shape[1]
    signals = [(f"Abdomen_{k + 1}", "", "uV", -3276.8, 3276.7, -32768, 32767, "", fs, "") for k in range(leads)]
    signals.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 20, ""))
    top = ["0", "X X X X", "Startdate X X X X", "01.01.20", "00.00.00", 256 * (leads + 2)]
    top += ["EDF+D" if onsets else "EDF+C", records if claimed is None else claimed, 1, leads + 1]
    header = "".join(str(field).ljust(n) for field, n in zip(top, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    for k, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        header += "".join(str(fields[k]).ljust(size) for fields in signals)
    data = b"".join(
        np.round(10 * uv[k * fs : (k + 1) * fs].T).astype("<i2").tobytes()
        + f"+{onset}\x14\x14".encode().ljust(40, b"\0")
        for k, onset in enumerate(onsets or range(records))
    )
    path.write_bytes(header.encode() + data)
    return path
