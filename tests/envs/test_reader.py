import csv
import gzip
import io
import json
import random

import datasets
import pyarrow
import pyarrow.parquet
import pytest

from lmrl import UserError
from lmrl.envs.data.json_rows import json_rows
from lmrl.envs.data.options import MAX_ROW_CHARACTERS, ReadOptions
from tests.support.reading import read

PAIRS = [("Café, “2 + 3”; é?", "025"), ('Line one\nline "two"', "1/2"), ("Interval?", "[-9, 9]")]
ROWS = [{"problem": problem, "answer": answer} for problem, answer in PAIRS]
EXPECTED = [(problem, [answer]) for problem, answer in PAIRS]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def table(pairs=PAIRS, header=("problem", "answer"), **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows([header, *pairs])
    return text.getvalue()


def saved(folder, name, content):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(folder / name)


TEXTS = {
    "a.jsonl": JSONL,
    "lines.json": JSONL,
    "array.json": json.dumps(ROWS, indent=1, ensure_ascii=False),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}),
    "pandas.json": json.dumps({key: {n: row[key] for n, row in enumerate(ROWS)} for key in ROWS[0]}),
    "blank.jsonl": "\n" + JSONL.replace("}\n", "}\n \n"),
    "a.csv": table(),
    "a.tsv": table(delimiter="\t"),
    "semicolons.csv": "sep=;\n" + table(delimiter=";") + ";\n\n",
    "titled.csv": "My problems, 2025\n\n" + table(header=(" Problem ", "ANSWER  ")),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "crlf", "gzip"])
@pytest.mark.parametrize("name", TEXTS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, encoding):
    special = {"crlf": TEXTS[name].replace("\n", "\r\n").encode(), "gzip": gzip.compress(TEXTS[name].encode())}
    content = special.get(encoding) or TEXTS[name].encode(encoding)
    assert read(saved(tmp_path, name + ".gz" * (encoding == "gzip"), content)) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "problem"),
    [
        ("cp1250", "Ile jest równe pół z ośmiu?"),
        ("cp1254", "Sekizin yarısı kaçtır?"),
        ("cp1251", "Сколько?"),
        ("cp1252", "Déjà vu?"),
        ("utf-16", "Half of 8?"),
        ("utf-16-be", "Half of 8?"),
    ],
)
@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_another_encoding_is_never_guessed(tmp_path, name, encoding, problem):
    texts = {
        "a.csv": table([(problem, "4")]),
        "a.jsonl": json.dumps({"problem": problem, "answer": 4}, ensure_ascii=False),
    }
    path = saved(tmp_path, name, texts[name].encode(encoding))
    with pytest.raises(UserError, match="is not UTF-8 text.*set `encoding`"):
        read(path)
    assert read(path, encoding=encoding) == [(problem, ["4"])]


@pytest.mark.parametrize("seed", range(10))
def test_any_text_survives_a_table(tmp_path, seed):
    rng = random.Random(seed)
    pairs = [(f"q{n}" + "".join(rng.choices("a\"',;|\t\n é\\", k=12)) + "?", str(n)) for n in range(20)]
    path = saved(tmp_path, "a.csv", table(pairs, delimiter=rng.choice(",;\t")))
    assert read(path) == [(problem, [answer]) for problem, answer in pairs]


def test_other_sources(tmp_path):
    dataset = datasets.Dataset.from_list(ROWS)
    datasets.DatasetDict(train=dataset.select([0]), test=dataset).save_to_disk(tmp_path / "saved")
    (tmp_path / "shards").mkdir()
    for name, rows in {"train-0": ROWS[:2], "train-1": ROWS[2:], "test-0": ROWS[:1]}.items():
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "shards" / f"{name}.parquet")
    assert read(ROWS) == read(dataset) == read(tmp_path / "saved", split="test") == EXPECTED
    assert read(tmp_path / "shards", split="train") == read(f"{tmp_path}/shards/train-*") == EXPECTED
    for folder in ("shards", "saved"):
        with pytest.raises(UserError, match="choose one with `split`"):
            read(tmp_path / folder)


def test_a_hub_id_goes_to_datasets_with_subset_and_split(tmp_path, monkeypatch):
    """A local folder in the hub's layout stands in for the hub."""
    saved(tmp_path, "hard/math.jsonl", JSONL)
    card = "---\nconfigs:\n- config_name: hard\n  data_files:\n  - {split: math, path: hard/math.jsonl}\n---\n"
    saved(tmp_path, "README.md", card)
    load, places = datasets.load_dataset, {"someone/problems": str(tmp_path)}
    monkeypatch.setattr(
        datasets, "load_dataset", lambda n, *a, **k: load(places[n], *a, cache_dir=tmp_path / ".c", **k)
    )
    assert read("someone/problems", subset="hard", split="math") == EXPECTED
    with pytest.raises(UserError, match="someone/problems"):
        read("someone/problems", subset="hard", split="train")


CHAT = [{"role": "system", "content": "S"}, {"role": "user", "content": "P Q"}]


@pytest.mark.parametrize(
    "row",
    [
        {"Question": "P Q", "Final Answer": 7, "answer": "long text"},
        {"input": "P Q", "TARGET": 7.0},
        {"Body": "P", "Question": "Q", "Answer": "7"},
        {"question": "P Q", "answer": "3 + 4 = <<3+4=7>>7\n#### 7"},
        {"problem": "P Q", "solution": r"First \boxed{\{1\}}, then $\boxed{7}$."},
        {"problem": "P Q", "solution": r"So $\boxed 7$."},
        {"problem": "P Q", "prompt": "Solve: P Q", "answer": "$7$"},
        {"prompt": CHAT, "reward_model": {"ground_truth": '["7"]'}},
        {"prompt": repr(CHAT), "reward_model.ground_truth": ["7"]},
    ],
)
def test_layouts(row):
    assert read([row]) == [("P Q", ["7"])]


@pytest.mark.parametrize(
    ("cell", "golds"),
    [
        (0, ["0"]),
        (4.5e33, ["4.5e33"]),
        ([1, "x"], ["1", "x"]),
        ('["1/2", "0.5"]', ["1/2", "0.5"]),
        ("['a' 'b']", ["a", "b"]),
        (r'["\\frac{1}{2}"]', [r"\frac{1}{2}"]),
        (r'["\frac{1}{2}"]', [r"\frac{1}{2}"]),
        (r"$\$5$", [r"\$5"]),
        ("$1$ or $2$", ["1 or 2"]),
    ],
)
def test_golds(cell, golds):
    assert read([{"problem": "P", "answer": cell}]) == [("P", golds)]


def test_float32_golds_keep_their_digits(tmp_path):
    columns = {"problem": ["P"], "answer": pyarrow.array([1234.56], pyarrow.float32())}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet") == [("P", ["1234.56"])]


def test_ambiguous_columns_are_listed_and_can_be_named():
    rows = [{"problem": "P", "question": "Q", "answer": 1, "meta": {"gold": 2}}]
    with pytest.raises(UserError, match="'problem', 'question', 'answer', 'meta'.*problem_column"):
        read(rows)
    assert read(rows, problem_column="question", answer_column="meta.gold") == [("Q", ["2"])]


def test_skyworks_difficulty_filter():
    rows = [
        {"problem": str(level), "answer": 1, "extra_info": {"model_difficulty": {"R1-1.5B": level, "R1-7B": 3}}}
        for level in (0, 1, 15, 16)
    ]
    assert [text for text, _ in read(rows, difficulty={"model": "R1-1.5B", "min": 1, "max": 15})] == ["1", "15"]
    with pytest.raises(UserError, match="R1-7B"):
        read(rows, difficulty={"model": "R2"})


def test_what_is_left_out_is_counted():
    remarks = []
    empty = [{"problem": "P", "answer": gold} for gold in ("", None, float("nan"), "[]")]
    assert read(ROWS * 32 + empty + [ROWS[0] | {"answer": "9"}], remarks) == EXPECTED[1:]
    assert [remark.split(" (")[0] for remark in remarks] == [
        "Left out 93 rows repeating an earlier problem",
        "Left out 4 rows with no usable gold",
        "Left out 2 rows of problems that are repeated with different golds",
    ]


BROKEN = {
    "cut.jsonl": (JSONL + '{"problem": "x", \n', "cut.jsonl, line 4: not valid JSON"),
    "list.jsonl": (JSONL + "[1]\n", "line 4: a row must be an object"),
    "number.jsonl": (JSONL + '{"problem": 5, "answer": 1}\n', "line 4: 'problem' must hold"),
    "comma.json": ('[\n{"problem": "a", "answer": 1}\n{"problem": "b"}]', "line 3: not valid JSON"),
    "deep.jsonl": ('{"problem": ' + "[" * 100_000, "line 1: the row is nested deeper"),
    "nested.jsonl": ('{"problem": ' + "[" * 40 + "]" * 40 + "}", "nested deeper"),
    "huge.jsonl": ('{"problem": "' + "x" * MAX_ROW_CHARACTERS, "line 1: the row is larger"),
    "ragged.csv": ("problem,answer\na,1\nb,1,000\n", "line 3: 3 cells"),
    "quote.csv": ('problem,answer\n"a,1\nb,2\n', "line 2: a double quote"),
    "decimal.csv": ("problem;answer\na;0,5\n", "line 2.*decimal"),
    "mixed.csv": ("problem,answer\nCafé".encode() + b" \xe9,1\n", "not UTF-8"),
    "empty.jsonl": ("", "no usable problems"),
    "a.parquet": ("not parquet", "not a readable Parquet"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_gets_its_cause_and_line(tmp_path, name):
    with pytest.raises(UserError, match=BROKEN[name][1]):
        read(saved(tmp_path, name, BROKEN[name][0]))


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(saved(tmp_path, "a.csv", BROKEN["decimal.csv"][0]), decimal=",") == [("a", ["0.5"])]
    russian = "problem,answer\nСколько?,1\n".encode("cp1251")
    assert read(saved(tmp_path, "b.csv", russian), encoding="cp1251") == [("Сколько?", ["1"])]


def test_data_show_reports_overlap_across_instructions(cli, tmp_path):
    saved(tmp_path, "a.jsonl", JSONL)
    saved(tmp_path, "b.jsonl", json.dumps({"prompt": r"INTERVAL? Let's think step by step and answer in \boxed{}."}))
    shown = cli("data", "show", "a.jsonl", "--against", "b.jsonl")
    assert [(row["problem"], row["answers"]) for row in map(json.loads, shown.out.splitlines())] == EXPECTED
    assert "Overlap: 1 " in shown.err and "holds no problem" not in shown.err
    saved(tmp_path, "empty.csv", "problem,answer\n")
    assert "empty.csv holds no problem" in cli("data", "show", "a.jsonl", "--against", "empty.csv").err
    assert "does not exist" in cli("data", "show", "c.jsonl", status=2).err


@pytest.mark.parametrize("other", [{"ask": "Why?"}, {"ask": "Why?", "question": "q1"}, {"question": "Why?"}])
def test_overlap_is_found_in_the_named_column_where_a_file_has_it(cli, tmp_path, other):
    saved(tmp_path, "a.jsonl", json.dumps({"ask": "Why?", "answer": 1}))
    saved(tmp_path, "b.jsonl", json.dumps(other))
    assert "Overlap: 1 " in cli("data", "show", "a.jsonl", "--problem-column", "ask", "--against", "b.jsonl").err


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ("", ""), ('{"data": [', "]}")])
def test_a_huge_row_of_a_json_document_is_refused_without_reading_it_all(opening, closing):
    pieces = iter([opening + '{"problem": "', *["x" * 2**24] * 100, '", "answer": 1}' + closing])
    with pytest.raises(UserError, match="limit of 16,777,216 characters"):
        list(json_rows("huge.json", pieces, ReadOptions()))
    assert len(list(pieces)) > 90


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_document_reads_the_same_however_little_of_it_is_held(monkeypatch, indent):
    monkeypatch.setattr("lmrl.envs.data.json_rows.MAX_ROW_CHARACTERS", 100)
    rows = [{"problem": "é" * (n % 7), "answer": [n, 1e-7, None, True]} for n in range(200)]
    for document in (rows, {"data": rows}):
        text = json.dumps(document, indent=indent)
        pieces = (text[start : start + 13] for start in range(0, len(text), 13))
        assert [row.fields for row in json_rows("a.json", pieces, ReadOptions())] == rows


def test_a_table_may_have_ten_thousand_columns(tmp_path):
    def table(columns):
        further = range(columns - 2)
        return "problem,answer," + ",".join(f"c{n}" for n in further) + "\nq,1," + ",".join(map(str, further))

    assert read(saved(tmp_path, "a.csv", table(10_000))) == [("q", ["1"])]
    with pytest.raises(UserError, match="limit of 10,000 columns"):
        read(saved(tmp_path, "b.csv", table(10_001)))
