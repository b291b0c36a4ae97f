"""Pipeline files and ward files are refused in the same words."""

from contextlib import nullcontext

import pytest

from streamfecg import InputError
from streamfecg.live.ward.file import read_ward
from streamfecg.pipelines import loader
from streamfecg.toml_files import list_of, read_toml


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


def ward_with(tmp_path, name, encoding):
    (tmp_path / "ward.toml").write_bytes(f'[[bed]]\nname = "{name}"\nsource = "sim"\n'.encode(encoding))
    return tmp_path / "ward.toml"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Палата 3", "cp1251"), ("床1", "gbk"), ("产房", "gbk"), ("Łóżko 2", "cp1250"), ("ベッド", "shift_jis")],
)
def test_a_name_in_another_code_page_is_refused(tmp_path, name, encoding):
    with pytest.raises(InputError, match="UTF-8"):
        read_ward(ward_with(tmp_path, name, encoding))


@pytest.mark.parametrize("name", ["Kreißsaal 2", "Größe", "Salle à côté", "Observação"])
def test_the_guess_of_windows_1252_is_told(tmp_path, caplog, name):
    assert (
        read_toml(ward_with(tmp_path, name, "cp1252"), "ward file", 1, {"bed": list_of(dict, "")})["bed"][0]["name"]
        == name
    )
    assert "read as Windows-1252" in caplog.text and name in caplog.text


def test_comments_and_a_description_in_any_code_page_stop_nothing(tmp_path, caplog):
    path = tmp_path / "mine.toml"
    path.write_bytes('# Палата\nextends = "default"\n'.encode("cp1251"))
    assert loader.load(path).nodes and not caplog.text
    path.write_bytes('description = "Палата"\nextends = "default"\n'.encode("cp1251"))
    assert loader.load(path).nodes and "save the file as UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it has no nodes"),
        ('# later\ndescription = "mine"\n[nodes]\n', "it has no nodes"),
        ('nodes.a = { type = "anc" }', "none of its nodes gives out events"),
        ('nodes.a = { type = "condition", silent = true }', "none of its nodes gives out events"),
        ('waves.raw = "input.leads"', None),
        ('nodes.a = { type = "condition" }', None),
        ('nodes.a = { type = "logger.py:Logger", silent = true }', None),
        ('extends = "empty.toml"\nnodes.a = { type = "condition" }', None),
    ],
)
def test_only_a_pipeline_that_can_produce_nothing_is_refused(tmp_path, text, cause):
    (tmp_path / "empty.toml").touch()
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=rf"mine\.toml: .*nothing, because {cause}") if cause else nullcontext():
        assert loader.load(tmp_path / "mine.toml").name == "mine"
