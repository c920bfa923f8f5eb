"""Text: what is data, what is a label, and what is left to the user."""

import csv
import gzip
import io
import json
import re

import numpy as np
import pytest

import kerdock
from kerdock._inputs import Request, Rows, Text

rng = np.random.default_rng(0)
A = rng.standard_normal((12, 4)).round(4)
WHOLE = rng.integers(0, 200, (12, 9))
SEPARATORS = [",", ";", "\t", " ", ", "]
TOKENS = ["the", ",", ".", '"', "#", "1990", "nan", "[", ";", "#tag", "at a@b.c", "\xa0"]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "a.txt"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return kerdock.read(path, **options)

    return read


def table(separator=",", labels=None, rows=A):
    starts = [[]] * len(rows) if labels is None else [[label] for label in labels]
    lines = ([*start, *row] for start, row in zip(starts, rows.tolist(), strict=False))
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def same(found, wanted=A):
    np.testing.assert_array_equal(np.asarray(found), wanted)


TABLE = [[0.5, -1.25, 3.0], [1234.5, 0.001, 2.0]]
PLAIN = "0.5,-1.25,3\n1234.5,1e-3,2\n"


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.replace(",", gap).encode() for gap in [",", ", ", ",\t", "\t", " ", "   ", ";"]),
        *(PLAIN.replace("\n", end).encode() for end in ["\r\n", "\r", "\n\n", ",\n", "\n,,\n"]),
        *(PLAIN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
        ("\ufeff" + PLAIN).encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        PLAIN.strip().encode(),
        PLAIN.replace("-", "\u2212").encode(),
        ("größe,x1,x2\n" + PLAIN).encode("cp1252"),
        ("Weights\n\na,b,c\n# 2 rows\n" + PLAIN).encode(),
        b"0,5;-1,25;3\n1234,5;0,001;2\n",
        b"0,5\t-1,25\t3\n1234,5\t0,001\t2\n",
        b'"a;1","b","c"\n"0.5","-1.25","3"\n"1234.5","1e-3","2"\n',
        b"# name: A\n# type: matrix\n# rows: 2\n# columns: 3\n 0.5 -1.25 3\n 1234.5 0.001 2\n",
        gzip.compress(PLAIN.encode("utf-16"), mtime=0),
    ],
)
def test_text_as_it_is_written(read, data):
    same(read(data), TABLE)


# Each is a header, written with commas, and the labels of the rows.
LABELLED = {
    "words": ("", [f"w{i}" for i in range(12)]),
    "dates": ("day,a,b,c,d\n", [f"2024-01-{i + 10}" for i in range(12)]),
    "pandas": (",0,1,2,3\n", range(12)),
    "pandas, shuffled": (",a,b,c,d\n", [5, 3, 9, 1, 0, 2, 4, 11, 6, 8, 7, 10]),
    "pandas, words": (",0,1,2,3\n", "abcdefghijkl"),
    "R, write.csv": ('"","V1","V2","V3","V4"\n', [f'"{i + 1}"' for i in range(12)]),
    "R, write.table": ('"V1","V2","V3","V4"\n', [f'"{i + 1}"' for i in range(12)]),
    "one field short": ("0,1,2,3\n", range(12)),
}


@pytest.mark.parametrize("m", [2, 12])
@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("case", LABELLED)
def test_labels_that_cannot_be_data(read, case, separator, m):
    header, labels = LABELLED[case]
    if separator == " " and case == "pandas, shuffled":
        header = '""' + header  # blanks leave no other way to show an empty cell
    if separator == " " and case == "pandas, words":
        header = header[1:]
    matrix = read(header.replace(",", separator) + table(separator, labels, A[:m]))
    same(matrix, A[:m])
    assert len(matrix.skipped) == 1 + bool(header)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    "title",
    [
        "Weights of layer 3\n",
        "Weights of layer\n",
        "Weights, final run\n",
        "Weights, final, again\n",
        "Weights 2024\n\na,b,c,d\n",
        "2024 weights\n=======\nExported on 2024-05-01 12:30\n",
        "Weights 2024\nRun 7\n",
        ",,,last\na,b,c,d\n",
        ",left,,right\na,b,c,d\n",
    ],
)
def test_titles(read, title, separator):
    title = title.replace("a,b,c,d", separator.join("abcd"))
    same(read(title + table(separator)))
    same(read(title + table(separator, "abcdefghijkl")))


@pytest.mark.parametrize("header", ["", "12 4\n"])
@pytest.mark.parametrize("first", range(len(TOKENS)))
def test_any_token_may_label_a_word_vector(read, header, first):
    tokens = ["of", "and", "to", "in", "a", "is", "for", "on", "it", "as", "by", "be"]
    for place in (0, 1, 11):
        labels = [*tokens[:place], TOKENS[first], *tokens[place + 1 :]]
        same(read(header + table(" ", labels).replace("\n", " \n")))
    same(read(header + table(" ", TOKENS)))


def test_word2vec_says_its_size(read):
    same(read("12 4\n" + table(" ", rng.permutation(12))))
    with pytest.raises(ValueError, match=r"a\.txt is damaged or truncated.*20 rows, and it has 12"):
        read("20 4\n" + table(" ", "abcdefghijkl"))
    same(read("20 4\n" + table(" ", "abcdefghijkl"), header_lines=1, label_columns=1))
    same(read("2 2\n5 7\n9 1\n"), [[2, 2], [5, 7], [9, 1]])


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{row}\n" for row in A.tolist()),
        "embedding\n" + "".join(f'"{row}"\n' for row in A.tolist()),
        ",text,v\n" + "".join(f'{i},"a [b], c","{row}"\n' for i, row in enumerate(A.tolist())),
        json.dumps(A.tolist()),
        json.dumps(A.tolist()).replace("], ", "],\n "),
        "[\n" + ",\n".join(map(str, A.tolist())) + "\n]\n",
        str(A),
    ],
)
def test_rows_in_brackets(read, text):
    same(read(text))


def advised(error):
    """The options for each reading that a refusal offers."""
    return [{name: int(n)} for name, n in re.findall(r"(\w+)=(\d+)", str(error))]


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    "header, labels, rows",
    [
        ("", range(12), A),
        ("", range(1, 3), A[:2]),
        ("", range(12), WHOLE),
        ("", range(1000, 2200, 100), A),
        ("doc_id,a,b,c,d\n", [7, 3, 9], A[:3]),
        ("movieId,a,b,c,d\n", [7, 3, 9], A[:3]),
        ('"X","V1","V2","V3","V4"\n', range(1, 13), A),
        ("id,0,1,2,3\n", range(12), A),
        ("# ,0,1,2,3\n", range(12), A),
    ],
)
def test_a_column_that_could_be_either(read, separator, header, labels, rows):
    text = header.replace(",", separator) + table(separator, labels, rows)
    with pytest.raises(ValueError, match=r"a\.txt, line \d: column 1 .*may label") as error:
        read(text)
    as_labels, as_data = advised(error.value)
    same(read(text, **as_labels), rows)
    same(read(text, **as_data), np.column_stack([labels, rows]))


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("above", ["", "# a comment\n\nA title\n"])
@pytest.mark.parametrize(
    "first, rows", [(range(4), A), (range(1, 5), A), (range(2020, 2024), A), (range(9), WHOLE)]
)
def test_a_row_that_could_be_either(read, separator, above, first, rows):
    both = np.vstack([first, rows])
    text = above + table(separator, rows=np.array([first])) + table(separator, rows=rows)
    with pytest.raises(ValueError, match="may hold column labels") as error:
        read(text)
    as_header, as_data = advised(error.value)
    same(read(text, **as_header), rows)
    same(read(text, **as_data), both)


def test_one_option_does_not_silence_the_other_doubt(read):
    text = "0,1,2,3,4\n" + table(",", range(1, 13))
    for options in {}, {"header_lines": 1}, {"label_columns": 1}:
        with pytest.raises(ValueError, match="may"):
            read(text, **options)
    same(read(text, header_lines=1, label_columns=1))
    same(read(",0,1,2,3\n" + table(",", range(12)), header_lines=1))


def test_whole_numbers_that_are_plainly_data(read):
    for rows in (
        WHOLE,
        np.arange(120).reshape(12, 10),
        np.arange(6).reshape(2, 3),
        np.eye(9, dtype=int),
    ):
        same(read(table(rows=rows)), rows)
    same(read("0\n1\n2\n3.5\n"), [[0], [1], [2], [3.5]])


def test_what_pandas_writes(read):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(A)
    twice = frame.set_index([list("abcdefghijkl"), np.arange(12) % 3])
    for separator in ",;\t ":
        same(read(frame.to_csv(sep=separator)))
        same(read(frame.add_prefix("c").to_csv(sep=separator, index=False)))
    same(read(frame.to_csv(sep=";", decimal=",")))
    same(read(frame[:1].to_csv()), A[:1])
    same(read(frame[[0]].to_csv()), A[:, :1])
    same(read(frame.to_string()))
    same(read(twice.to_csv()))
    same(read(pd.DataFrame(WHOLE).to_csv()), WHOLE)
    same(read(pd.concat([pd.Series(list("abcdefghijkl")), frame.add_prefix("c")], axis=1).to_csv()))


def test_complex_numbers(read):
    Z, stream = A + 1j * A[::-1], io.StringIO()
    np.savetxt(stream, Z)
    same(read(stream.getvalue()), Z)
    same(read(table(rows=Z)), Z)
    same(read("1.5,2\n3-1i,4i\n5,6 + 2i\n"), [[1.5, 2], [3 - 1j, 4j], [5, 6 + 2j]])
    same(read("i 1.5 2\nj 3 4\n"), [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,2\n\n3\n", "line 3: 1 numbers, but the lines before have 2"),
        ("3\n1,2\n4,5\n", "line 1: 1 numbers, but line 3 has 2"),
        ("a 1.5\nb 2.5 3\nc 1 2\n", "line 1: 1 numbers, but line 3 has 2"),
        ("1,,2\n", "line 1: column 2 is empty"),
        ("1\t\t2\n", "line 1: column 2 is empty"),
        (",1.5,2\n3.5,4,5\n", "line 1: column 1 is empty"),
        (",7,2\n3.5,4,5\n", "line 1: column 1 is empty"),
        ("1,2\n3,x\n", "line 2: column 2 is 'x'"),
        ("1,2\na,b\n", "line 2: column 1 is 'a'"),
        ("1,x\n3,4\n", "line 1: column 2 is 'x'.*header"),
        ("x,1\n3,4\n", "line 1: column 1 is 'x'.*header_lines=1.*label_columns=1"),
        ("1.5,2,x\n3.5,4,y\n", "line 1: column 3 is 'x'"),
        ("1.5,x,2\n3.5,y,4\n", "line 1: column 2 is 'x'"),
        ("1O\n2\n", "line 1: column 1 is '1O'"),
        ("5%,1\n6%,2\n", "line 1: column 1 is '5%'"),
        ("NA,NA\n1,2\n", "line 1: column 1 is 'NA'"),
        ("nan,1\nnan,2\n", "line 1: column 1 is 'nan'"),
        ("1,2\n#N/A,4\n", "line 2: column 1 is '#N/A'"),
        ("1,2\n3,nan\n", "line 2: column 2 is 'nan'"),
        ("1,2\n3,1_0\n", "line 2: column 2 is '1_0'"),
        ("5,2\n3,1e999\n", "line 2: column 2 is '1e999'"),
        ("1,234;5\n", "line 1: .*'1,234'.*decimals or thousands"),
        ("1,5;2\n1.234;5\n", "line 2: both points and commas"),
        ("1,5 2,5\n", "line 1: column 2 is '5 2'"),
        ("a,b,c\n1,2\n", "line 2: 2 fields, but the header names 3"),
        ("a,b\n1.5,2.5,3\n", "line 2: column 1 has no heading"),
        ("[1, 2]\n[3, 4\n", "line 2: .* not a whole row in brackets"),
        ("[1 2\n 3]\n[4 5\n 6]\n", "line 1"),
        ("# type: sparse matrix\n1 1 0.5\n", "Octave"),
        ("# type: matrix\n1 5\n# type: matrix\n3 4\n", "Octave"),
        ("a,1.5,2\nb,3,4\nTotal,4.5,6\n", "line 3: .*the total of those above"),
        ("a,1.5,(2)\nb,3,(4)\n", r"line 1: column 3 is '\(2\)'"),
        ("a,b,\n1.5,2,0\n3,4,1\n", "the last column has no heading"),
        ("about 1,2.5\n3.5,4\n5.5,6\n", "line 1: column 1 is 'about 1', not a finite number$"),
        ("a,b\n", "no line of numbers"),
        ("\n", "no numbers"),
    ],
)
def test_doubtful_text_is_refused(read, text, message):
    with pytest.raises(ValueError, match=rf"a\.txt.*{message}"):
        read(text)


class Pipe(io.RawIOBase):
    """Gives one line at a time, and counts them."""

    def __init__(self, text):
        self.lines, self.taken = io.BytesIO(text.encode()), 0

    def readable(self):
        return True

    def readinto(self, buffer):
        line = self.lines.readline()
        buffer[: len(line)] = line
        self.taken += bool(line)
        return len(line)

    def rows(self):
        return Rows(Text(io.BufferedReader(self), "x"), Request("x", "x"), width=4)


@pytest.mark.parametrize(
    "header, labels",
    [("", None), ("Run 3\na,b,c,d\n", None), (",0,1,2,3\n", range(12)), ("", "abcdefghijkl")],
)
def test_a_stream_is_not_read_ahead(header, labels):
    text = header + table(",", labels)
    pipe = Pipe(text)
    for count, (row, wanted) in enumerate(zip(pipe.rows(), A, strict=True), 1):
        same(row, [wanted])
        assert pipe.taken == header.count("\n") + count


@pytest.mark.parametrize("text", ["0,1,2,3\n" + table(), table(",", range(12), A[:, :3])])
def test_a_stream_has_the_same_doubts(text):
    with pytest.raises(ValueError, match="may"):
        list(Pipe(text).rows())


@pytest.mark.parametrize("text_first", [True, False])
def test_a_long_table_with_line_breaks_beside_its_vectors(read, text_first):
    """Its blocks of text end within cells. A row that has lost its vector is not swallowed."""
    rows, file = rng.standard_normal((3000, 8)).round(5), io.StringIO()
    texts = [f'Title {i}\n\nsaid "so", and\nleft' if i % 5 else "plain" for i in range(len(rows))]
    step = 1 if text_first else -1
    records = [["text", "vector"], *zip(texts, map(str, rows.tolist()), strict=True)]
    csv.writer(file, lineterminator="\n").writerows(record[::step] for record in records)
    same(read(file.getvalue()), rows)
    damaged = f'5" disk,\n3" disk,"{rows[0].tolist()}"\n'
    with pytest.raises(ValueError, match="is not a whole row"):
        read(file.getvalue() + (damaged if text_first else f',5" disk\n"{rows[0].tolist()}",3"\n'))
