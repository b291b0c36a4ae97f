"""Each alarm has one title, on the page and on paper."""

import json
import shutil
import subprocess
from importlib.resources import files

import pytest

from streamfecg.report.titles import title_of

TITLES = {
    "low_fhr": "Low fetal rate",
    "high_fhr": "High fetal rate",
    "prolonged_deceleration": "Prolonged deceleration",
    "fetal_heart_lost": "No fetal heartbeat",
    "rate_out_of_range": "Rate out of range",
    "signal_lost": "No fetal signal",
    "lead_off": "Lead off",
    "coincidence": "Rates coincide",
    "interference": "Interference",
    "second_fetus": "Second fetal heart",
    "source_lost": "Source lost",
    "source_repeating": "Device repeats old signal",
    "wrong_sampling_rate": "Wrong sampling rate",
    "recording_failed": "Recording failed",
    "bed_failed": "Monitoring stopped",
}


def test_the_report_has_a_title_for_each_alarm():
    assert {name: title_of(name) for name in TITLES} == TITLES


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js to run the page's script")
def test_the_page_has_the_same_titles(tmp_path):
    shutil.copytree(files("streamfecg.dashboard") / "static", tmp_path, dirs_exist_ok=True)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    (tmp_path / "titles.js").write_text(
        'import { shortText } from "./alarms.js";'
        "console.log(JSON.stringify(process.argv.slice(2).map((name) => shortText({ name }))));"
    )
    shown = subprocess.run(["node", tmp_path / "titles.js", *TITLES], capture_output=True, check=True).stdout
    assert dict(zip(TITLES, json.loads(shown), strict=True)) == TITLES | {"prolonged_deceleration": "Prolonged decel."}
