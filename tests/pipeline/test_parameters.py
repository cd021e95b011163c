from pathlib import Path

import pytest
from hypothesis import given, settings, strategies

from enmap_nb.errors import EnmapError, ParameterError
from enmap_nb.pipeline.parameters import ParameterFile, Parameters, from_command_line, from_notebook
from enmap_nb.pipeline.workspace import demo_params
from enmap_nb.settings.reading import validate

CLEAN = "l2a:\n  aot550: 0.06\n  terrain: false\n  aerosol: desert\ndem:\n  files: [höhe.tif]\n"


def read(tmp_path, content):
    file = tmp_path / "params.yaml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return from_command_line(file, [], {})


def test_later_sources_win(tmp_path):
    (tmp_path / "p.yaml").write_text(CLEAN)
    chosen = from_command_line(tmp_path / "p.yaml", ["l2a.aot550=0.2"], {"dem.files": [Path("b.tif")]})
    assert chosen.changed() == {
        "l2a": {"aot550": 0.2, "terrain": False, "aerosol": "desert"},
        "dem": {"files": ["b.tif"]},
    }


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(" ", "\xa0"),
        f"```yaml\n{CLEAN}```\n",
        CLEAN.replace("desert", "ｄｅｓｅｒｔ"),
        CLEAN.replace("ö", "o\u0308"),
        CLEAN.replace("0.06", "0,06"),
        CLEAN.replace("0.06", "6e-2"),
        CLEAN.replace("l2a", "L2A").replace("desert", "Desert").replace("false", "FALSE"),
        CLEAN.replace("[höhe.tif]", "höhe.tif") + "l1c:\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("höhe.tif").touch()
    assert read(tmp_path, content) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("l2a.aot55=0.1", "Did you mean 'l2a.aot550'"),
        ("aot550=0.1", "Did you mean 'l2a.aot550'"),
        ("l2.terrain=true", "Did you mean 'l2a.terrain'"),
        ("l2a.aot550=thick", "l2a.aot550 = 'thick': should be a valid number, or should be 'auto'"),
        ("l2a.aot550=-1", "greater than"),
        ("l2a.aot550=nan", "l2a.aot550 = 'nan'"),
        ("l2a.pressure=1,013", "l2a.pressure = '1,013'"),
        ("l2a=1", "is a section"),
        ("l2a.aot550", "no value"),
    ],
)
def test_a_wrong_parameter_is_one_line(assignment, words):
    with pytest.raises(ParameterError) as caught:
        from_command_line(None, [assignment], {})
    assert words in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("l2a:\n  aot550: 0.1\n  AOT550: 0.2\n", "line 3: 'AOT550' is given twice"),
        ("l2a:\n\taot550: 0.1\n", "line 2"),
        ("format: 2\n", "Upgrade"),
        ("just words", "holds no parameters"),
        ("l2a:\n  <<: [a, b]\n", "line 2: '<<' takes sections"),
        pytest.param("l2a: " + "[" * 5000 + "]" * 5000, "more than 20 deep", id="deep"),
        pytest.param(
            "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000)),
            "more than 20 deep",
            id="deep by aliases",
        ),
        pytest.param(
            "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)),
            "100000 values",
            id="wide by aliases",
        ),
        ("l2a: &a {aot550: *a}", "line 1"),
        ("? [a, b]\n: 1", "line 1"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, content, words):
    with pytest.raises(EnmapError, match=rf"params\.yaml.*{words}"):
        read(tmp_path, content)


def test_a_scene_has_its_own_settings(tmp_path):
    scenes = "scenes:\n  Alps: {input: a.zip, dem: d.tif, reference: r.tif, l2a: {aot550: 0.3}}\n"
    scenes += "  ../up: {input: b}\n"
    (tmp_path / "params.yaml").write_text(CLEAN + scenes)
    file = ParameterFile.read(tmp_path / "params.yaml")
    chosen = validate(Parameters, file.scene("Alps").settings, "")
    assert (chosen.l2a.aot550, chosen.l2a.terrain) == (0.3, False)
    assert (chosen.dem.files, chosen.l1c.reference) == ([Path("d.tif")], [Path("r.tif")])
    with pytest.raises(ParameterError, match="slashes"):
        file.scene("../up")


def test_the_written_defaults_read_back(tmp_path):
    assert read(tmp_path, demo_params()) == Parameters()


def test_yaml_merges_several_sections_and_the_first_wins(tmp_path):
    text = "scenes:\n  a: {input: a, l2a: &a {aot550: 0.1}}\n"
    text += "  b: {input: b, l2a: &b {aot550: 0.2, ozone: 300}}\n"
    chosen = read(tmp_path, text + "l2a: {<<: [*a, *b], terrain: false}").l2a
    assert (chosen.aot550, chosen.ozone, chosen.terrain) == (0.1, 300, False)


def test_a_crs_counts_as_asked_for_unless_it_stands_among_all_defaults(tmp_path):
    assert read(tmp_path, "l1c: {crs: UTM}").absolute().changed() == {"l1c": {"crs": "utm"}}
    assert read(tmp_path, demo_params()).absolute().changed() == {}


PIECES = [*"[]{}:,&*'\"#-=.~ \n\t", "<<", "l2a", "aot550", "dem", "files", "scenes", "0.1", "--set", "\0"]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(strategies.lists(strategies.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_parameters_or_one_line(tmp_path_factory, text):
    readers = (
        lambda: read(tmp_path_factory.getbasetemp(), text),
        lambda: from_command_line(None, [text, f"dem.files={text}"], {}),
        lambda: from_command_line(None, [f"dem.files={text}"], {}),
        lambda: validate(Parameters, from_notebook(text, Path), "settings"),
    )
    for reader in readers:
        try:
            assert isinstance(reader(), Parameters)
        except EnmapError as error:
            assert "\n" not in str(error)
