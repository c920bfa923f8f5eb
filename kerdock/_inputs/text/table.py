"""The reading of a table that leaves out only what cannot be data, not even damaged data."""

import re

from ..doubts import counts
from ..request import Request, columns_of, keys_of
from .fields import Row, entries_of, kind_of_field, quote
from .form import STUCK, Form
from .lines import Line


class Table:
    """The first lines as a `header` and a `body`, given the form of a row."""

    def __init__(self, request: Request, lines: list[Line], form: Form) -> None:
        self.request, self.form = request, form
        rows, last = [Row(line, form.separator) for line in lines], len(lines) - 1
        if request.header_lines is None:
            start = next((at for at in range(last) if not self._is_header(rows, at)), last)
        else:
            start = sum(row.number <= request.header_lines for row in rows)
        self.header, self.body = rows[:start], rows[start:]
        self.size = self._stated_size(rows[start - 1]) if start else []
        if request.key is not None:
            self.form = self._keyed(request.key)
        elif request.label_columns is not None:
            self.form = form._replace(stuck=not form.vector and self.has_stuck(form.labels))
        elif start and not form.vector and (index := self._index_columns()) > form.labels:
            self.form = Form(form.separator, index, form.length - index)

    @property
    def names(self) -> list[str]:
        """One for each field of a row, or none."""
        form, names = self.form, self.header[-1].cells if self.header and not self.size else []
        corner = len(names) > 1 and (form.separator != " " or self.header[-1].text.startswith(" "))
        if corner and form.labels and len(names) == form.length - 1:
            return ["", *names]
        return names if len(names) == form.length else []

    def has_decimals(self, columns: int | None = None) -> bool:
        return any("d" in row.kinds[:columns] for row in self.body)

    def has_stuck(self, column: int) -> bool:
        """Whether most labels in a column end in what may be the first number of their row."""
        labels = [row.cells[column] for row in self.body if row.kinds[column:][:1] in ("n", "t")]
        ends = [end[0] for end in map(STUCK.search, labels) if end]
        if 2 * len(ends) <= len(self.body):
            return False
        if "d" in map(kind_of_field, ends):
            return True
        return ends != sorted(ends, key=int) and not self.has_decimals()  # "Week 1" comes in order

    def _keyed(self, key: str) -> Form:
        """The form that reads only the columns that the key names."""
        names, first = self.names, self.body[0]
        count = max(len(names), len(first.cells))
        if (chosen := columns_of(key, keys_of(names, count))) is None:
            if not names:
                self.request.require_no_key()
            header = quote(", ".join(names))
            raise ValueError(f"{self.request.name} has no single column {key!r} among {header}")
        vector = first.kinds[chosen.start : chosen.stop] == "v"
        width = len(entries_of(first.cells[chosen.start])) if vector else len(chosen)
        return Form(self.form.separator, chosen.start, width, vector, count - chosen.stop)

    def _stated_size(self, row: Row) -> list[int]:
        """word2vec's first line gives the size. Its labels may be numbers, as a graph's are."""
        form, size = self.form, Row(Line(0, row.text), " ").whole_numbers()
        fitting = len(size) == 2 and size[1] in (form.width, form.length - 1)
        return size if fitting and (form.labels or form.width != 2) else []

    def _is_header(self, rows: list[Row], at: int) -> bool:
        form, row, below = self.form, rows[at], rows[at + 1 :]
        kinds, rest, missing = row.kinds, row.kinds[form.labels :], form.length - len(row.kinds)
        if self._stated_size(row):
            return True
        named = sum(len(above.cells) == form.length for above in rows[:at]) == 1
        if named and not rest and row.text.endswith(form.separator):
            return False  # it is a label whose numbers are gone
        if form.vector:
            listed = "v" in kinds or rest[:1] == "m" or re.search(r"\[[^a-zA-Z]", row.text)
            return not listed and 2 * len(re.findall(r"\d\.\d", row.text)) < form.width
        # Whole numbers surely name the columns after a corner that is empty, a name, or left out.
        corner, first_cells = kinds.rstrip("w"), "".join(each.kinds[:1] for each in below)
        names = row.whole_numbers(len(corner))
        if names and set(corner) == {"e"} and not missing:
            indexed = "d" not in first_cells and any("d" in each.kinds for each in below)
            return indexed or counts(names) or names == [0]
        if counts(names) and (corner, missing) in [("n", 0), ("", 1)]:
            return first_cells[:1] not in "nt" if corner else names[0] < 2
        if "n" not in kinds:  # a rule, such as ======
            short = len(kinds.replace("e", "")) < max(2, form.length)
            return short and not re.search(r"\w", row.text)
        in_place = "d" in rest and not missing and form.separator != " "
        if form.fits(row) or in_place or (form.labels and set(rest) == {"d"}):
            return False
        return 2 * len(re.findall("[wdm]", kinds)) < form.width

    def _index_columns(self) -> int:
        """How many columns the header shows to be labels, as pandas and R write their index."""
        length = self.form.length
        if self.size:
            return length - self.size[1]
        if len(self.header[-1].cells) == length - 1 and not self.has_decimals(1):
            column = [int(row.cells[0]) for row in self.body if row.kinds[:1] == "w"]
            if counts(column) or (column in ([0], [1]) and self.body[0].text.startswith('"')):
                return 1
        full = [row.kinds for row in self.header if len(row.kinds) == length]
        corners = [kinds.count("e") for kinds in full if "e" not in kinds.lstrip("e")]
        # A spreadsheet's heading over some of the columns also starts with empty cells.
        return max((n for n in corners if n == 1 or not self.has_decimals(n)), default=0)
