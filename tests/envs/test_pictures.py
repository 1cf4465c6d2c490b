"""Pictures in data files and problems: how they are read, and what is refused."""

import base64
import io
import json

import datasets
import gymnasium
import PIL.Image
import PIL.ImageFile
import pyarrow.parquet
import pytest

import lmrl
from lmrl.envs import DatasetEnv, FiguresEnv, MathEnv
from lmrl.envs.data import read_demonstrations
from lmrl.files import jsonl
from lmrl.files.pictures import decode_picture, read_picture
from lmrl.types.pictures import with_marks

RED, BLUE, WHITE = (255, 0, 0), (0, 0, 255), (255, 255, 255)


def content(picture, kind="PNG", **options):
    picture = PIL.Image.new("RGB", (4, 4), picture) if isinstance(picture, tuple) else picture
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def seen(env):
    """Each problem's text with its marks, and the colour of each picture."""
    return [
        (
            with_marks(problem.prompt, len(problem.images))[-1]["content"],
            [decode_picture(read_picture(image)).getpixel((0, 0)) for image in problem.images],
        )
        for problem in env.problem_set
    ]


def math(data, **settings):
    return MathEnv(data=data if isinstance(data, datasets.Dataset) else str(data), instruction=None, **settings)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "img").mkdir()
    (tmp_path / "img/red.png").write_bytes(content(RED))
    (tmp_path / "img/blue.png").write_bytes(content(BLUE))
    return tmp_path


def chat(*parts):
    return [{"role": "user", "content": list(parts)}]


TEXT = {"type": "text", "text": "Q"}
URL = f"data:image/png;base64,{base64.b64encode(content(RED)).decode()}"


@pytest.mark.parametrize(
    ("row", "text", "colours"),
    [
        ({"problem": "Q", "image": "img/red.png"}, "<image>Q", [RED]),
        ({"problem": "Q", "Image": " img\\red.png"}, "<image>Q", [RED]),
        ({"problem": "Q", "image": URL}, "<image>Q", [RED]),
        ({"problem": "Q", "image": None, "images": []}, "Q", []),
        ({"problem": "A<image>B<image>", "images": ["img/blue.png", "img/red.png"]}, "A<image>B<image>", [BLUE, RED]),
        (
            {"prompt": [{"role": "user", "content": "Q<image>"}], "images": [{"image": "img/red.png"}]},
            "Q<image>",
            [RED],
        ),
        ({"prompt": chat(TEXT, {"type": "image", "text": None}), "image": "img/red.png"}, "Q<image>", [RED]),
        ({"prompt": chat({"type": "image", "image": "img/blue.png"}, TEXT)}, "<image>Q", [BLUE]),
        ({"prompt": chat(TEXT, {"type": "image_url", "image_url": {"url": URL}})}, "Q<image>", [RED]),
    ],
)
def test_the_layouts_of_trl_and_verl(folder, row, text, colours):
    jsonl.replace(folder / "rows.jsonl", [row | {"answer": "1"}])
    assert seen(math(folder / "rows.jsonl")) == [(text, colours)]
    assert seen(DatasetEnv(data=str(folder / "rows.jsonl"), reward=lambda problem, response: 0)) == [(text, colours)]


def test_tables_and_an_image_folder(folder):
    (folder / "a.csv").write_text("question;answer;images\nQ;1;['img/red.png', 'img/blue.png']\nR;2;\n")
    assert seen(math(folder / "a.csv")) == [("<image><image>Q", [RED, BLUE]), ("R", [])]
    (folder / "img/metadata.csv").write_text("file_name,question,answer\nred.png,Q,1\nblue.png,Q,2\n")
    assert seen(math(folder / "img")) == [("<image>Q", [RED]), ("<image>Q", [BLUE])]


def test_a_hub_file_and_a_data_set_are_read_without_decoding_and_repeats_go_by_the_picture(tmp_path, monkeypatch):
    colours = [RED, BLUE, RED]
    rows = [
        {"problem": "Q", "answer": str(each[0]), "images": [{"bytes": content(each), "path": "a"}]} for each in colours
    ]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "train.parquet")
    in_memory = datasets.Dataset.from_list(rows).cast_column("images", datasets.List(datasets.Image()))
    with monkeypatch.context() as patch:
        patch.setattr(PIL.ImageFile.ImageFile, "load", None)
        envs = [math(tmp_path / "train.parquet"), math(in_memory)]
        assert [len({problem.key for problem in env.problem_set}) for env in envs] == [2, 2]
    assert seen(envs[0]) == seen(envs[1]) == [("<image>Q", [RED]), ("<image>Q", [BLUE])]


@pytest.mark.parametrize(
    ("row", "file", "message"),
    [
        ({"image": "none.png"}, b"", "none.png' does not exist.$"),
        ({"image": "img/Red.JPG"}, b"", "does not exist. Did you mean 'red.png'"),
        ({"image": "img"}, b"", "does not exist"),
        ({"image": "http://127.0.0.1:9/a.png"}, b"", "fetches none"),
        ({"image": 7}, b"", "image_column"),
        ({"image": "a"}, b"%!PS-Adobe-3.0 EPSF-3.0", "is broken"),
        ({"image": "a"}, content(RED)[:-20], "cannot be read"),
        ({"image": "a"}, content(PIL.Image.effect_noise((64, 64), 50), "JPEG")[:-200], "its end is missing"),
        ({"image": "a"}, content(PIL.Image.new("1", (9000, 8000))), "limit of 64,000,000"),
        ({"image": "a"}, content(PIL.Image.new("1", (20000, 10000))), "limit of 64,000,000"),
        ({"problem": "<image><image>", "image": "img/red.png"}, b"", "2 pictures"),
        ({"problem": chat(TEXT, {"type": "image"}), "image": None}, b"", "no picture"),
        ({"problem": "<image>R", "image": None}, b"", "no picture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_picture_is_named_with_its_row(folder, row, file, message):
    (folder / "a").write_bytes(file)
    good = {"problem": "Q", "answer": "1", "image": "img/blue.png"}
    jsonl.replace(folder / "rows.jsonl", [good, good | row])
    with pytest.raises(lmrl.UserError, match=f"rows.jsonl, line 2: .*{message}"):
        math(folder / "rows.jsonl").reset()


@pytest.mark.parametrize("cell", ["img/red.png", ["img/red.png"], {"bytes": None, "path": "img/red.png"}])
def test_pictures_under_another_name_are_not_dropped_in_silence(folder, cell):
    jsonl.replace(folder / "rows.jsonl", [{"problem": "Q", "answer": "1", "id": "none.png", "photo": cell}])
    with pytest.raises(lmrl.UserError, match="Set `image_column` to 'photo'"):
        math(folder / "rows.jsonl").reset()
    assert seen(math(folder / "rows.jsonl", image_column="photo")) == [("<image>Q", [RED])]


def test_a_column_can_be_named_or_left_out_and_demonstrations_refuse_pictures(folder):
    row = {"problem": "Q", "answer": "1", "image": "python:3.11", "figure": "img/red.png"}
    jsonl.replace(folder / "rows.jsonl", [row])
    assert seen(math(folder / "rows.jsonl", image_column="figure")) == [("<image>Q", [RED])]
    assert seen(math(folder / "rows.jsonl", image_column=False)) == [("Q", [])]
    with pytest.raises(lmrl.UserError, match="has no column 'photo'"):
        math(folder / "rows.jsonl", image_column="photo").reset()
    with pytest.raises(lmrl.UserError, match="demonstrations cannot"):
        read_demonstrations(str(folder / "rows.jsonl"), image_column="figure")


@pytest.mark.parametrize("as_pillow", [False, True])
def test_a_photo_is_turned_and_a_transparent_figure_is_put_on_white(as_pillow):
    def decoded(file):
        return decode_picture(read_picture(PIL.Image.open(io.BytesIO(file)) if as_pillow else file))

    photo, exif = PIL.Image.new("RGB", (40, 20), RED), PIL.Image.Exif()
    photo.paste(BLUE, (0, 0, 20, 20))
    exif[0x0112] = 6  # Its left side is the top.
    turned = decoded(content(photo, "JPEG", exif=exif))
    assert turned.size == (20, 40) and turned.getpixel((10, 5))[2] > 240 and turned.getpixel((10, 35))[0] > 240
    figures = [content(PIL.Image.new(mode, (4, 4))) for mode in ("RGBA", "LA")]
    figures.append(content(PIL.Image.new("P", (4, 4)), "GIF", transparency=0))
    assert [decoded(file).getpixel((0, 0)) for file in figures] == [WHITE] * 3
    assert decoded(content(PIL.Image.new("I;16", (4, 4), 100 * 257))).getpixel((0, 0)) == (100, 100, 100)


def test_a_problem_takes_image_parts_and_one_picture_without_a_list():
    assert lmrl.Problem("Q", images="a.png").images == ["a.png"]
    problem = lmrl.Problem(chat({"type": "image", "image": content(RED)}, TEXT))
    assert (problem.text, problem.images) == ("<image>Q", [content(RED)])
    assert problem.key == lmrl.Problem("q", images=[content(RED)]).key != lmrl.Problem("Q", images=[content(BLUE)]).key


def test_data_show_lists_the_pictures(folder, cli):
    jsonl.replace(folder / "rows.jsonl", [{"problem": "Q", "answer": "1", "images": ["img/red.png", URL]}])
    shown = json.loads(cli("data", "show", "rows.jsonl").out)
    assert shown["images"] == [str(folder / "img/red.png"), f"{len(content(RED))} bytes"]


def test_the_figures_are_balanced_and_the_splits_share_no_kind():
    train, test = (FiguresEnv(split=split, size=12).problem_set for split in ("train", "test"))
    assert not {each.data["kind"] for each in train} & {each.data["kind"] for each in test}
    assert len({(each.data["kind"], each.answer) for each in test}) == 12
    env = gymnasium.make("lmrl/Figures-v0", size=4)
    env.reset(options={"index": 2})
    assert [env.step(response)[1] for response in (" 5.", "4", "5 or 6")] == [1, 0, 0]
