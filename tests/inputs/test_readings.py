"""Text with two readings, vectors in one cell, and JSON."""

import csv
import io
import json
import re

import numpy as np
import pytest
from store_helpers import traced_peak

import kerdock
from kerdock._inputs import Text

rng = np.random.default_rng(0)
A = rng.standard_normal((12, 6)).round(5)
ROWS = A.tolist()
WORDS = [f"word{letter}" for letter in "abcdefghijkl"]
COUNTS = [31, 7, 52, 18, 44, 9, 60, 23, 12, 38, 5, 27]


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.txt", **options):
        (tmp_path / name).unlink(missing_ok=True)
        (tmp_path / name).write_bytes(text.encode())
        return kerdock.read(tmp_path / name, **options)

    return read


def same(found, wanted=A):
    np.testing.assert_array_equal(np.asarray(found), wanted)


def table(*columns, header=None, separator=","):
    """A list in a column stands for several fields, and a string for one."""
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
    writer.writerows([header] if header else [])
    for cells in zip(*columns, strict=True):
        writer.writerow([x for cell in cells for x in (cell if type(cell) is list else [cell])])
    return stream.getvalue()


def readings(read, text):
    """The matrices that the options in a refusal lead to."""
    with pytest.raises(ValueError, match=r"a\.txt") as error:
        read(text)
    offers = re.findall(r'(key|comments|\w+_\w+)=(\d+|True|False|"[^"]*")', str(error.value))
    return [np.asarray(read(text, **{name: json.loads(v.lower())})).tolist() for name, v in offers]


@pytest.mark.parametrize("labels", [[], [WORDS]])
@pytest.mark.parametrize(
    "names",
    [
        [400.5, 401.0, 401.5, 402.0, 402.5, 403.0],
        [31, 7, 1029, 55, 3, 18],
        [0.1, 0.2, 0.5, 1, 2, 5],
    ],
)
def test_a_header_of_numbers(read, labels, names):
    text = table(*labels, ROWS, header=["sample"] * len(labels) + names)
    assert readings(read, text) == [ROWS, [names, *ROWS]]


def test_numbers_under_a_line_of_names(read):
    names = "a,b,c,d,e,f\n"
    assert readings(read, names + table(ROWS, header=range(6)))[0] == ROWS
    same(read(names + table(ROWS, header=[3, 1, 0, 2, 9, 4])), [[3, 1, 0, 2, 9, 4], *ROWS])


def test_first_rows_that_are_plainly_data(read):
    for first in [0.0] * 6, [1, 0, 0, 0, 0, 0], sorted(ROWS[0]):
        same(read(table(["<pad>", *WORDS], [first, *ROWS])), [first, *ROWS])
    same(read("1.0,2.0\n3.5,4.25\n"), [[1, 2], [3.5, 4.25]])


@pytest.mark.parametrize("glue, separator", [(":", " "), (" ", ","), ("=", ";"), ("", "\t")])
def test_a_first_number_stuck_to_its_label(read, glue, separator):
    labels = [f"{word}{glue}{row[0]}" for word, row in zip(WORDS, ROWS, strict=True)]
    rest = A[:, 1:].tolist()
    assert readings(read, table(labels, rest, separator=separator)) == [rest, ROWS]


@pytest.mark.parametrize("label", ["NM_0001{}.2", "10:30:0{}.25", "Week {}"])
def test_labels_that_only_end_in_digits(read, label):
    same(read(table(map(label.format, range(9)), ROWS[:9])), A[:9])


@pytest.mark.parametrize("place", [0, 5, 2000])
@pytest.mark.parametrize("label", ["#tag", "# A heading"])
@pytest.mark.parametrize("cell", [list, str])
def test_a_hash_that_may_start_a_row(read, place, label, cell):
    rows = ROWS * 200
    labels = [label if at == place else word for at, word in enumerate(WORDS * 200)]
    without = rows[:place] + rows[place + 1 :]
    assert readings(read, table(labels, map(cell, rows))) == [rows, without]


def test_comments_are_named(read):
    matrix = read(table(ROWS[:10]) + "# 1,2,3,4,5,6\n" + table(ROWS[10:]))
    same(matrix)
    assert matrix.skipped == ("comments, the first on line 11",)
    assert read(table(WORDS, ROWS) + "# 12 rows\n").shape == A.shape
    hashed = table([f"#{word}" for word in WORDS], ROWS)
    with pytest.raises(ValueError, match="may be a row or a comment"):
        read(hashed)
    same(read(hashed, comments=False))


@pytest.mark.parametrize("header", [",0,1,2,3,4,5", "colour,0,1,2,3,4,5", "colour,a,b,c,d,e,f"])
def test_all_rows_may_start_with_a_hash(read, header):
    text = f"{header}\n" + table([f"#ff00{row:02}" for row in range(12)], ROWS)
    with pytest.raises(ValueError, match=r"line 2: .* may be a row or a comment"):
        read(text)
    same(read(text, comments=False, header_lines=1))
    same(read("# 400.5,401.5\n3,7\n"), [[3, 7]])


def test_a_heading_above_the_labels(read):
    for names in [0], [400.5], [400.5, 401.0]:
        rows = A[:3, : len(names)].tolist()
        assert readings(read, table("abc", rows, header=["name", *names])) == [rows, [names, *rows]]
    same(read("id,1.0,0.3\nof,0.2,0.6\nto,0.9,0.1\n"), [[1, 0.3], [0.2, 0.6], [0.9, 0.1]])
    same(read("the,0,1\nof,4,2\n"), [[0, 1], [4, 2]])


def test_an_index_that_only_blanks_stand_above(read):
    text = "      mean value  age\n1547           4    2\n22             7    1\n"
    assert readings(read, text) == [[[4, 2], [7, 1]], [[1547, 4, 2], [22, 7, 1]]]


def test_short_vectors_of_whole_numbers(read):
    rows = [[3, -1, 4], [1, 5, 9]]
    same(read(table("ab", map(str, map(tuple, rows)), COUNTS[:2])), rows)
    text = table(COUNTS[:2], ["3 -1 4", "1 5 9"], separator="\t")
    assert readings(read, text) == [rows, [[31, *rows[0]], [7, *rows[1]]]]


def test_a_column_beside_columns_that_look_like_vectors(read):
    names, wide = [f"e{j}" for j in range(6)], np.tile(A, 2)
    after, before = np.column_stack([A, COUNTS]).tolist(), np.column_stack([COUNTS, A]).tolist()
    assert readings(read, table(ROWS, COUNTS, header=[*names, "n"])) == [ROWS, after]
    assert readings(read, table(COUNTS, ROWS, header=["n", *names])) == [ROWS, before]
    assert readings(read, table(COUNTS, ROWS)) == [ROWS, before]
    assert readings(read, table(wide.tolist(), COUNTS))[0] == wide.tolist()
    small = [[3, 1], [0, 2], [2, 2], [1, 0]]
    for labels in range(4), [812, 97, 450, 3021]:
        assert readings(read, table(labels, small))[0] == small
    same(read(table(COUNTS, ROWS, header=["age", *"abcdef"])), before)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "cell",
    [
        str,
        lambda row: str(np.array(row)).replace(" ", "\n ", 3),
        lambda row: repr(np.array(row)),
        lambda row: str(list(np.array(row))),
        lambda row: str([row]),
        lambda row: str(tuple(row)),
        lambda row: " ".join(map(str, row)),
    ],
)
def test_vectors_in_one_cell(read, cell, separator):
    texts = [*WORDS[:-2], 'see [1, 2]\n\n# and "more"', "0.5"]
    columns = texts, list(map(cell, ROWS)), COUNTS
    matrix = read(table(*columns, header=["text", "v", "n"], separator=separator))
    same(matrix)
    assert "the column 'n'" in matrix.skipped


@pytest.mark.parametrize("labels", [[], [WORDS]])
def test_a_count_that_a_tab_sets_apart(read, labels):
    text = table(*labels, [" ".join(map(str, row)) for row in ROWS], COUNTS, separator="\t")
    assert readings(read, text) == [ROWS, np.column_stack([A, COUNTS]).tolist()]


def test_one_or_two_columns_of_whole_numbers(read):
    for names, rows in ([6079], [[0], [3], [1]]), ([2833, 5044], [[2, 1], [3, 1], [1, 3]]):
        text = table("abc", rows, header=["name", *names], separator="\t")
        assert readings(read, text) == [rows, [names, *rows]]
    text = table(["[4]", "[1]", "[2]"], COUNTS[:3], header=["embedding", "n"])
    assert readings(read, text) == [[[4], [1], [2]], [[31], [7], [52]]]
    same(read("[1,] 5 2\n[2,] 3 9\n"), [[5, 2], [3, 9]])


def test_keys_choose_columns(read):
    text = table(map(str, ROWS), map(str, (-A).tolist()), COUNTS, header=["u", "v", "n"])
    assert readings(read, text) == [ROWS, (-A).tolist()]
    same(read(text, key="n"), np.c_[COUNTS])
    with pytest.raises(ValueError, match="no single column 'w'"):
        read(text, key="w")
    assert readings(read, table(ROWS, ["[1, 2]"] * 12)) == [[[1, 2]] * 12, ROWS]


def test_text_after_the_numbers(read):
    assert readings(read, table(ROWS, WORDS)) == [ROWS]
    assert readings(read, table(ROWS, WORDS, header=[*"abcdef", "word"])) == [ROWS]


def test_a_cell_longer_than_csv_allows(read):
    wide, limit = np.tile(A[:2], 4000), csv.field_size_limit()
    same(read(table("ab", map(str, wide.tolist()))), wide)
    assert csv.field_size_limit() == limit


def test_a_quote_that_is_a_word(read):
    words, wide = ['"', *WORDS[:5], 'inch"', *WORDS[:5]], np.tile(A, 2)
    lines = ("\t".join(map(str, [word, *row])) for word, row in zip(words, wide, strict=True))
    same(read("\n".join(lines)), wide)


@pytest.mark.parametrize("label", ["Run {}", "May 5 {}", "see [{}, 2]"])
@pytest.mark.parametrize("title", ["", "Layer 3\n"])
def test_blanks_do_not_cut_up_a_label(read, label, title):
    labels, cells = list(map(label.format, range(12))), [" ".join(map(str, row)) for row in ROWS]
    same(read(title + table(labels, ROWS, separator="\t")))
    same(read(title + table(labels, cells, header=["text", "v"], separator="\t")))


def test_a_list_that_may_belong_to_a_label(read):
    text = "".join(f"see [{at}, 2] {row[0]}\n" for at, row in enumerate(ROWS))
    assert readings(read, text) == [[[at, 2] for at in range(12)], A[:, :1].tolist()]


@pytest.mark.parametrize("copies", [1, 200])
def test_a_header_that_comes_again(read, copies):
    part = table(WORDS * copies, ROWS * copies, header=["", *range(6)])
    with pytest.raises(ValueError, match=f"line {12 * copies + 2}: the header comes again"):
        read(part * 2)


def test_vertical_bars(read):
    both = np.column_stack([range(12), A]).tolist()
    assert readings(read, table(range(12), ROWS, separator="|")) == [ROWS, both]


def test_the_header_of_a_series(read):
    column = A[:, :1].tolist()
    assert readings(read, table(column, header=[0])) == [column, [[0], *column]]


def test_an_empty_last_column_is_named(read):
    assert read(table(ROWS, [""] * 12)).skipped == ("the empty column at the end",)


def test_the_middle_of_a_long_row_is_read_and_checked(read):
    rows = np.tile(A.round(), 40).astype(int).tolist()
    rows[0][120] = 0.5
    same(read(table(WORDS, rows)), rows)
    rows[0][120] = "x"
    with pytest.raises(ValueError, match="line 1: column 122 is 'x'"):
        read(table(WORDS, rows))


RECORDS = [{"id": i, "text": "a\nb", "vector": row} for i, row in enumerate(ROWS)]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2),
        json.dumps(RECORDS),
        json.dumps(ROWS) + "\n# the end\n",
        "A = " + json.dumps(ROWS).replace("], ", "],\n"),
        json.dumps(RECORDS, indent=2),
        json.dumps({"model": "m", "data": RECORDS}),
        json.dumps({"vectors": ROWS}),
        json_lines(RECORDS),
        json_lines({"body": {"data": [record]}} for record in RECORDS),
        json_lines({"vector": str(row)} for row in ROWS),
        np.array2string(A, max_line_width=30),
    ],
    ids=range(12),
)
def test_json(read, text):
    same(read(text, "index.json"))


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: json.dumps([{"t": "é" * 50, "b": True, "v": row} for row in rows.tolist()]),
        lambda rows: json.dumps(rows.tolist(), indent=1),
        lambda rows: np.array2string(rows, 20, threshold=rows.size),
    ],
)
def test_json_that_is_longer_than_the_buffer(read, write, monkeypatch):
    monkeypatch.setattr(Text.more, "__defaults__", (7,))
    same(read(write(np.tile(A, (20, 1)))), np.tile(A, (20, 1)))


def test_the_fields_of_json(read):
    assert read(json_lines(RECORDS)).skipped == ("the fields 'id', 'text'",)
    same(read(json_lines(RECORDS), key="id"), np.c_[:12])
    both = json_lines(record | {"tokens": [1, 2]} for record in RECORDS)
    with pytest.raises(ValueError, match=r"keys tokens \(2\), vector \(6\)"):
        read(both)
    same(read(both, key="vector"))


@pytest.mark.parametrize("write", [json.dumps, json_lines])
def test_json_is_not_held_in_memory(tmp_path, write):
    (tmp_path / "a.json").write_text(write([{"v": [0.123456789] * 100}] * 2000))
    assert traced_peak(lambda: kerdock.read(tmp_path / "a.json")) < 1 << 20


@pytest.mark.parametrize(
    "text, message",
    [
        (json.dumps(ROWS)[:-1], "truncated JSON"),
        (json.dumps(RECORDS)[:-30], "truncated JSON"),
        ("[[1, 2], [3]]", "row 1 has 1 numbers"),
        ("[[1, 2], [3, NaN]]", "row 1, column 2 is 'NaN'"),
        ("[[1, 2], [3, null]]", "row 1, column 2 is 'null'"),
        ("[[[1, 2], [3, 4]]]", "several vectors"),
        ("[" * 5000, "JSON|no line|no numbers"),
        (json_lines([*RECORDS, {"id": 12}]), "line 13: the record has no field 'vector'"),
        (json_lines([{"v": None, "box": [1]}, {"v": [1.5], "box": [1]}]), "two fields hold"),
        (json_lines([{"v": ROWS}] * 2), "several vectors"),
        (json.dumps({"data": [*RECORDS, {"id": 12}]}), "several vectors"),
        (json_lines([{"a": 1}]), "no list of numbers"),
        ('t,v\na,\nb,"[1, 2]"\nc,"[3, 4]"\n', "line 2: 'a,' is not a whole row"),
        ("t,x,y\na,,\nb,1,2\nc,3,5\n", "line 2: 'a,,' is not a whole row"),
        ('t,v\na,"(NA, 1.5, 2.5)"\nb,"(0.5, 1.5, 2.5)"\n', "line 2: column 1 is 'NA'"),
        ('a,"1,234,567"\nb,"2,345,678"\n', "no line of numbers"),
        ("#a,1.5,2\nline\nbreak,2.5,3\n", "line 1: .* may be a row or a comment"),
        ("id,0,1\na,2,3\nb,5,4\n", "line 1: .* may hold column labels"),
        ("a 0.5 1.5\nb 2.5 0.5\n1 2 3 0.5 1.5\n", "line 1: column 1 is 'a'"),
        ("12\n" + table(ROWS), "line 1: 1 numbers.*header_lines=1"),
        ('x\n1.5\n""\n2.5\n', "line 3"),
        (table([str(np.ones(2000))] * 2), "left out when it was printed"),
        (table((json.dumps({"v": row}) for row in ROWS), COUNTS), "column 1 may hold vectors"),
        ('"\t1\t2\na"\t3\t4\nb\t5\t7\n', "a whole row stands within quotes"),
        ("@relation x\n@attribute a real\n@data\n1.5\n", "ARFF"),
        ("ncols 3\nNODATA_value -9999\n1 -9999 3\n", "ESRI"),
        ("% MatrixMarket\n2 2 1\n1 1 5\n", "Matrix Market"),
    ],
    ids=lambda value: value[:20],
)
def test_the_cause_is_named(read, text, message):
    with pytest.raises(ValueError, match=rf"a\.txt.*({message})"):
        read(text)


@pytest.mark.parametrize("start", ["%MatrixMarket", "% a note\n%% Matrix Market", "MatrixMarket"])
def test_a_sloppy_banner_of_matrix_market(read, start):
    entries = "2 2 1\n1 2 5\n"
    same(read(f"{start} matrix coordinate real general\n{entries}"), [[0, 5], [0, 0]])
    with pytest.raises(ValueError, match="lacks its first line"):
        read(entries, "a.mtx")


@pytest.mark.parametrize(
    "line, message",
    [
        ("w,1.5,nan", "column 3 is 'nan'"),
        ("w,1.5,2,3", "3 numbers"),
        ('w,"1,5",2', "both points and commas"),
        ("Total,4500,6000", "total of those above"),
    ],
)
def test_a_fault_far_down_is_found_with_its_line(read, line, message):
    with pytest.raises(ValueError, match=f"line 3001: .*{message}"):
        read("w,1.5,2\n" * 3000 + line + "\nw,1.5,2\n" * 10)


@pytest.mark.parametrize("write", [json.dumps, json_lines])
def test_many_records(read, write):
    records = [{"v": [at, 0.5], "text": '"v": [1, 2]' * (at == 3900)} for at in range(4000)]
    same(read(write(records)), [each["v"] for each in records])


@pytest.mark.parametrize("write", [json.dumps, json_lines])
@pytest.mark.parametrize(
    "record, message",
    [
        ({"v": [1.5]}, "row 50 has 1 numbers"),
        ({"v": []}, "row 50 has 0 numbers"),
        ({"v": [1.5, float("nan")]}, "row 50, column 2 is 'NaN'"),
        ({"old": {"v": [1.5, 2]}}, "no field 'v'"),
        ({"v": [1.5, 2], "u": [3]}, "two fields hold vectors"),
    ],
)
def test_a_fault_among_many_records(read, write, record, message):
    records = [{"v": [0.5, 2]}] * 50
    with pytest.raises(ValueError, match=message):
        read(write([*records, record, *records]))


def test_comments_and_columns_that_are_left_out_far_down(read):
    text = (table(ROWS, WORDS) + "# more\n") * 200
    same(read(text, key="1:6"), np.tile(A, (200, 1)))


@pytest.mark.parametrize("start", ["[[", '{"v": ['])
def test_a_row_of_json_is_refused_before_its_end(tmp_path, start):
    (tmp_path / "a.json").write_text(start + "1," * 2**21)
    with pytest.raises(ValueError, match="line 1: more than 1048576 numbers"):
        kerdock.build(tmp_path / "a.json")


def test_only_a_row_of_the_matrix_has_the_limit_of_columns(tmp_path):
    (tmp_path / "flat.txt").write_text("1 " * (2**20 + 99))
    with pytest.raises(ValueError, match="line 1: more than 1048576 numbers"):
        kerdock.build(tmp_path / "flat.txt")
    assert kerdock.read(tmp_path / "flat.txt").shape == (1, 2**20 + 99)  # it may be a bias
