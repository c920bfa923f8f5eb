"""Finds the numbers in the first lines of a table. It leaves out only what cannot be data."""

import re
from collections.abc import Iterator
from itertools import pairwise

from ..doubts import counts
from ..request import Request, columns_of, keys_of, listing
from .fields import Row, entries_of, kind_of_field, quote

SEPARATORS = ";\t,| "  # in the order of preference
#: A number at the end of a label. Times, and versions as in NM_0001.2, do not count.
_STUCK = re.compile(
    r"(?<!:\d\d:)((?:-|(?<![\w.]))\d*[.,]\d+|(?<=[a-z])\d\.\d{3,})([eE][+-]?\d+)?$"
    r"|(?<=[\s:=,;|])(?<!\d\d:)[+-]?\d+$"
)
#: A row's number as R prints it, which is no vector.
_ROW_NUMBER = re.compile(r" *\[\d+(,\] |\][,;\s]+[-\d]+[.,;\s]+[-\d])")


class Table:
    """A `header`, and a `body` whose rows have `length` cells. Those in `span` are the numbers.

    The `model`, which is the line with the most numbers, shows how long a row is.
    """

    def __init__(self, request: Request, rows: list[Row]) -> None:
        self.request, self.stuck = request, False
        self.header = [row for row in rows if row.number <= (request.header_lines or 0)]
        self.body = rows[len(self.header) :]
        self.model = max(reversed(self.body), key=lambda row: row.width)
        self.separator, self.length = self.model.separator, len(self.model.cells)
        self._find_numbers(request.label_columns)
        while request.header_lines is None and len(self.body) > 1 and self._is_header(*self.body):
            self.header.append(self.body.pop(0))
        self.size = self._stated_size(self.header[-1]) if self.header else []
        if request.key is not None:
            self._choose(request.key)
        elif request.label_columns is not None:
            self.stuck = not self.vector and self.has_stuck(self.span.start)
        elif self.header and not self.vector:
            self._take(range(max(self.span.start, self._index_columns()), self.span.stop))

    def _find_numbers(self, labels: int | None) -> None:
        """`choices` has each column of vectors, and each run of columns between those of words."""
        model, cells = self.model, self.model.cells
        alike = [row.kinds for row in self.body if row.width and len(row.cells) == self.length]
        words, vectors = [-1], []
        for at in sorted({found.start() for each in alike for found in re.finditer("[ntv]", each)}):
            column = "".join(kinds[at] for kinds in alike).replace("e", "")
            fullest = model.kinds[at] == "v" and len(entries_of(cells[at])) == model.width
            if model.kinds[at] == "v" and 2 * column.count("v") + fullest > len(column):
                words.append(at)
                vectors += [at] if at or not _ROW_NUMBER.match(model.text) else []
            elif 2 * len(re.findall("[ntv]", column)) > len(column):
                words.append(at)
        runs = [range(left + 1, right) for left, right in pairwise([*words, self.length])]
        self.choices = [range(at, at + 1) for at in vectors] + list(filter(None, runs))
        if vectors := [at for at in vectors if at >= min(labels or 0, self.length - 1)]:
            at = max(vectors, key=lambda at: len(entries_of(cells[at])))
            self._take(range(at, at + 1))
        elif labels is None:
            self._take(self.choices[-1] if self.choices else range(self.length))
        else:  # between blanks, one label may have several words
            least = runs[-1].start if labels and self.separator == " " else 0
            self._take(range(max(labels, least), self.length))

    def _take(self, span: range) -> None:
        self.span, self.vector = span, self.model.kinds[span.start : span.stop] == "v"
        self.width = len(entries_of(self.model.cells[span.start]) if self.vector else span)

    @property
    def names(self) -> list[str]:
        """One for each cell of a row, or none."""
        names = list(map(str.strip, self.header[-1].cells)) if self.header and not self.size else []
        corner = len(names) > 1 and (self.separator != " " or self.header[-1].text.startswith(" "))
        if corner and self.span.start and len(names) == self.length - 1:
            return ["", *names]
        return names if len(names) == self.length else []

    def labels(self, row: Row) -> list[str]:
        """The cells before a row's numbers. Text without quotes makes any number of them."""
        start, extra, blanks = self.span.start, len(row.cells) - self.length, self.separator == " "
        if self.vector and (extra > 0 or (extra and blanks)) and row.kinds.count("v") == 1:
            return row.cells[: row.kinds.index("v")]
        if blanks and start and (extra or start > 1) and self.span.stop == self.length:
            words = len(row.kinds.rstrip("wd"))  # no decimal ends a label
            if words and (words == start + extra or row.kinds[start - 1 : start] == "d"):
                return row.cells[:words]
        return row.cells[:start]

    def numbers(self, row: Row) -> list[str]:
        """What should be a row's numbers."""
        start, stop = len(self.labels(row)), len(row.cells) - self.length + self.span.stop
        cells = row.cells[start : max(start + len(self.span), stop)]
        if self.vector and cells:
            return entries_of(cells[0]) if ("[" in cells[0]) == ("]" in cells[0]) else []
        if self.stuck and cells and (end := _STUCK.search(cells[0].strip())):
            cells[0] = end[0]
        return cells

    def fits(self, row: Row) -> bool:
        numbers = self.numbers(row)
        sample = numbers[:1] if self.vector else numbers[:64]
        return len(numbers) == self.width and all(kind_of_field(each) in "wd" for each in sample)

    def has_decimals(self, columns: int | None = None) -> bool:
        return any("d" in row.kinds[:columns] for row in self.body)

    def has_stuck(self, column: int) -> bool:
        """Whether most labels in a column end in what may be the first number of their row."""
        labels = [row.cells[column] for row in self.body if row.kinds[column:][:1] in ("n", "t")]
        ends = [end[0] for label in labels if (end := _STUCK.search(label.strip()))]
        if 2 * len(ends) <= len(self.body):
            return False
        if "d" in map(kind_of_field, ends):
            return True
        return ends != sorted(ends, key=int) and not self.has_decimals()  # "Week 1" comes in order

    def _choose(self, key: str) -> None:
        if self.header and self.separator != " ":  # the last columns may be empty
            self.length = max(self.length, len(self.header[-1].cells))
        if (span := columns_of(key, keys_of(self.names, self.length))) is None:
            if not self.names:
                self.request.require_no_key()
            header = quote(", ".join(self.names))
            raise ValueError(f"{self.request.name} has no single column {key!r} among {header}")
        self._take(span)

    def _stated_size(self, row: Row) -> list[int]:
        """word2vec's first line gives the size. Its labels may be numbers, as a graph's are."""
        size = Row(0, row.text[:80], " ").whole_numbers()
        fitting = len(size) == 2 and size[1] in (self.width, self.length - 1)
        return size if fitting and (self.span.start or self.width != 2) else []

    def _is_header(self, row: Row, *below: Row) -> bool:
        kinds, rest = row.kinds, row.kinds[self.span.start :]
        missing = self.length - len(kinds)
        if self._stated_size(row):
            return True
        twins = sum((len(each.cells), each.width) == (len(kinds), row.width) for each in self.body)
        if row.width and twins > sum(len(each.cells) == self.length for each in self.body):
            return False  # these may be the rows, and the model a damaged one
        named = sum(len(above.cells) == self.length for above in self.header) == 1
        padded = len(row.text) == len(below[0].text) and row.text.endswith("  ")  # by pandas
        if named and not rest and row.text.endswith(self.separator) and not padded:
            return False  # it is a label whose numbers are gone
        if self.vector:
            listed = "v" in kinds or rest[:1] == "m" or re.search(r"\[[^a-zA-Z]", row.text)
            title = re.sub(r"[:=]\s*\S+\s*$", "", row.text)  # it may end in a setting
            return not listed and 2 * len(re.findall(r"\d\.\d", title)) < self.width
        # Whole numbers surely name the columns after a corner that is empty, a name, or left out.
        corner, first_cells = kinds.rstrip("w"), "".join(each.kinds[:1] for each in below)
        names = row.whole_numbers(len(corner)) if corner or missing else []
        if names and set(corner) == {"e"} and not missing:
            indexed = "d" not in first_cells and any("d" in each.kinds for each in below)
            return indexed or counts(names) or names == [0]
        if counts(names) and (corner, missing) in [("n", 0), ("", 1)]:
            return first_cells[:1] not in "nt" if corner else names[0] < 2
        if "n" not in kinds:  # a rule, such as ======
            short = len(kinds.replace("e", "")) < max(2, self.length)
            return short and not re.search(r"\w", row.text)
        in_place = "d" in rest and not missing and self.separator != " "
        if in_place or (self.span.start and set(rest) == {"d"}) or self.fits(row):
            return False
        return 2 * len(re.findall("[wdm]", kinds)) < self.width

    def _index_columns(self) -> int:
        """How many columns the header shows to be labels, as pandas and R write their index."""
        if self.size:
            return self.length - self.size[1]
        if len(self.header[-1].cells) == self.length - 1 and not self.has_decimals(1):
            column = [int(row.cells[0]) for row in self.body if row.kinds[:1] == "w"]
            if counts(column) or (column in ([0], [1]) and self.body[0].text.startswith('"')):
                return 1
        full = [row.kinds for row in self.header if len(row.kinds) == self.length]
        corners = [kinds.count("e") for kinds in full if "e" not in kinds.lstrip("e")]
        # A spreadsheet's heading over some of the columns also starts with empty cells.
        return max((n for n in corners if n == 1 or not self.has_decimals(n)), default=0)

    def left_out(self) -> Iterator[str]:
        first, unasked = self.body[0], self.request.key is None
        if self.header or self.request.header_lines:
            yield f"the header above line {first.number}"
        if unasked and (labels := " ".join(map(str.strip, self.labels(first)))):
            yield f"the label before each row, first {quote(labels)}"
        if unasked and self.span.stop < self.length:
            yield listing("column", keys_of(self.names, self.length)[self.span.stop :])
        if self.separator != " " and first.text.rstrip(' "').endswith(self.separator):
            yield "the empty column at the end"


def splits(line: Row, request: Request) -> dict[str, Row]:
    """The line as each separator in it would split it."""
    present = line.text.strip(" ") + " " * ("\t" in line.text or "]" in line.text)
    rows = {each: Row(line.number, line.text, each) for each in SEPARATORS if each in present}
    if " " in rows and len(rows) > 1:
        blanks = rows.pop(" ")
        if _blanks_may_separate(blanks, max(rows.values(), key=lambda row: row.width), request):
            rows[" "] = blanks
    return rows or {",": Row(line.number, line.text, ",")}


def _blanks_may_separate(blanks: Row, other: Row, request: Request) -> bool:
    """They must not cut up a label, nor join a vector and a count that a tab sets apart."""
    if not (kinds := other.kinds).strip("wd"):
        return not kinds
    if re.fullmatch("[^mv]*n[wd]+", kinds):
        return blanks.kinds.count("d") > kinds.count("d") + 1
    if re.fullmatch(".*[nt].*v.*|.*v.*[nt].*|w*vw+|w+v", kinds):  # only an option joins them
        return request.label_columns is not None and bool(re.search("[wd]v|v[wd]", kinds))
    return blanks.width > other.width or kinds == "v"
