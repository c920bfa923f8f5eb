"""One matrix, written by the usual libraries with random labels, headers and options.

Each file gives that matrix or a refusal, never another one. The writers stay within what can be
told at all: docs/inputs.md lists the labels that look just like data.
"""

import csv
import json
import re
from collections import Counter
from random import Random

import numpy as np
import pytest

import kerdock

pd = pytest.importorskip("pandas")
pa = pytest.importorskip("pyarrow")
feather = pytest.importorskip("pyarrow.feather")

WORDS = ["the", "cat", "New York", "über", "東京", "don't", "total", "e5", "x"]
ODD = ["#tag", "# Title", "2020", "3.5", "a,b;c", 'a "b"', "two\nlines", "[1]", "[", "{", "a\tb"]
ODD += ["see [1, 2]", "[1, 2]", "(1, 2)", "1 2 3", "Route 66", "1,5", "5%", "NA", "", '{"a": 1}']


class Case:
    def __init__(self, seed):
        self.random = random = Random(seed)
        m, n = random.choice([5, 9, 30]), random.choice([2, 4, 9, 40, 150])
        rng = np.random.default_rng(seed)
        self.A = (rng.standard_normal((m, n)) * random.choice([1, 1e-3])).round(
            random.choice([7, 12])
        )
        self.labels = random.choice(
            [
                None,
                range(m),
                random.sample(range(9999), m),
                [f"doc{i}" for i in range(m)],
                [f"2024-01-{i + 1:02} 10:30:0{i % 10}.5" for i in range(m)],
                random.choices(WORDS, k=m),
                [random.choice(["Week {}", "see [{}, 2]", "b[{}]"]).format(i) for i in range(m)],
                [f"In {1990 + i}, it rose by {random.random():.1f}" for i in range(m)],
                [f"{name} {i + 1}" for name in random.choices(["Run", "May 5"]) for i in range(m)],
                [random.choice(ODD if i % 4 == seed % 4 else WORDS) for i in range(m)],
            ]
        )
        self.names = random.choice(
            [
                None,
                range(n),
                [f"e{j}" for j in range(n)],
                [400 + j / 2 for j in range(n)],
                random.sample(range(9999), n),
            ]
        )
        self.corner = random.choice(["", "id", "doc_id"])
        self.counts = random.choice([None, rng.integers(5, 99, m).tolist()])
        self.separator = random.choice(",;\t ")

    def frame(self):
        return pd.DataFrame(self.A, self.labels, self.names).rename_axis(self.corner or None)

    def records(self, vector):
        """The columns of a table with a field of vectors, in any order."""
        columns = [("text", self.labels), ("vector", list(map(vector, self.A))), ("n", self.counts)]
        self.random.shuffle(columns)
        return {name: list(column) for name, column in columns if column is not None}


def with_pandas(case, path):
    case.frame().to_csv(
        path,
        sep=case.separator,
        header=case.names is not None,
        index=case.labels is not None,
        decimal=case.random.choice(".,") if case.separator == ";" else ".",
        quoting=case.random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
        lineterminator=case.random.choice(["\n", "\r\n"]),
        encoding=case.random.choice(["utf-8", "utf-8-sig", "utf-16"]),
        compression=case.random.choice([None, "gzip"]),
    )


def with_numpy(case, path):
    rows = case.A
    if isinstance(case.labels, range):
        rows = np.column_stack([case.labels, rows])
    header = case.separator.join(map(str, case.names or ())) if rows is case.A else ""
    number, comments = case.random.choice(["%.18e", "%s"]), case.random.choice(["# ", "#", ""])
    np.savetxt(path, rows, number, case.separator, header=header, comments=comments)


def with_csv(case, path):
    printed = lambda row: np.array2string(row, floatmode="unique")  # noqa: E731
    bare = lambda row: " ".join(map(str, row.tolist()))  # noqa: E731
    columns = case.records(case.random.choice([np.ndarray.tolist, list, printed, bare]))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=case.random.choice(",;\t"))
        file.write(case.random.choice(["", "", "Layer 3\r\n", "# 2024\r\n"]))
        writer.writerows([columns] * (case.names is not None))
        writer.writerows(zip(*columns.values(), strict=True))


def with_json(case, path):
    wrap = case.random.choice([list, lambda row: [list(row)], lambda row: {"values": list(row)}])
    columns = case.records(wrap)
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    items = case.random.choice([records, case.A.tolist()])
    indent = case.random.choice([None, 1])
    lines = "".join(json.dumps(item) + "\n" for item in items)
    path.write_text(case.random.choice([lines, json.dumps(items, indent=indent)]), "utf-8")


def with_arrow(case, path):
    forms = [
        list,
        lambda row: [list(row)],
        lambda row: {"v": list(row)},
        lambda row: str(row.tolist()),
    ]
    table = pa.table(case.records(case.random.choice([*forms, np.ndarray.tobytes])))
    if case.random.random() < 0.4:
        frame = case.frame().rename(columns=str)
        if case.corner:
            frame = frame.reset_index()
        if case.counts and case.names and case.names[0] in (0, "e0") and len(case.names) > 2:
            frame["n"] = case.counts
        table = pa.Table.from_pandas(frame)
    height = case.random.choice([4, 100])
    if case.random.random() < 0.5:
        pytest.importorskip("pyarrow.parquet").write_table(table, path, row_group_size=height)
    else:
        codec = case.random.choice(["lz4", "zstd", "uncompressed"])
        feather.write_feather(table, path, codec, chunksize=height)


def ways_to_read(path, options):
    """What a file gives, or else all that the options in its refusal lead to."""
    try:
        return [np.asarray(kerdock.read(path, **options))]
    except ValueError as error:
        assert path.name in str(error)
        offers = re.findall(r' (\w+)=(\d+|True|False|"[^"]*")', str(error))
    more = ({**options, name: json.loads(v.lower())} for name, v in offers if name not in options)
    return [matrix for each in more for matrix in ways_to_read(path, each)]


@pytest.mark.parametrize("write", [with_pandas, with_numpy, with_csv, with_json, with_arrow])
def test_a_file_gives_its_matrix_or_a_refusal(write, tmp_path):
    outcomes = Counter()
    for seed in range(120):
        case, path = Case(seed), tmp_path / f"table{seed}"
        write(case, path)
        try:
            found = np.asarray(kerdock.read(path))
        except ValueError:
            mended = any(np.array_equal(each, case.A) for each in ways_to_read(path, {}))
            outcomes["read with an option" if mended else "refused"] += 1
        else:
            np.testing.assert_array_equal(found, case.A, f"seed {seed}")
            outcomes["read"] += 1
    assert outcomes["read"] >= 40 and outcomes["refused"] <= 20, outcomes
