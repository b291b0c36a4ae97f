"""Pipeline files and ward files are refused in the same words."""

import pytest

from streamfecg import InputError
from streamfecg.live.ward.file import read_ward
from streamfecg.pipelines import loader


@pytest.mark.parametrize("read", [loader.load, read_ward])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2\nlater = 1", "format 2 needs another release"),
        ("format = '1'", "format must be a positive whole number, not '1'"),
        ("\ncolour =\n", "not valid TOML.*line 2"),
        ("colour = 1", "unknown key 'colour'; the keys are: format, "),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * 1_000_001, "at most 1000000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, read, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=rf"mine\.toml: .*{message}"):
        read(tmp_path / "mine.toml")
