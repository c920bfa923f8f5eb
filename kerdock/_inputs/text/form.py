"""Where the numbers stand in a row: after its labels, one to a field or all in one field."""

import re
from typing import NamedTuple

from .fields import SEPARATORS, Row, entries_of, kind_of_field
from .lines import Line

#: A number at the end of a label. Times, and versions as in NM_0001.2, do not count.
STUCK = re.compile(
    r"(?<!:\d\d:)((?:-|(?<![\w.]))\d*[.,]\d+|(?<=[a-z])\d\.\d{3,})([eE][+-]?\d+)?$"
    r"|(?<=[\s:=,;|])(?<!\d\d:)[+-]?\d+$"
)


class Form(NamedTuple):
    separator: str
    labels: int  # fields before the numbers
    width: int
    vector: bool = False  # the numbers stand in one field
    after: int = 0  # fields after the numbers, which are left out
    stuck: bool = False  # the first number is the end of a label

    @property
    def length(self) -> int:
        return self.labels + (1 if self.vector else self.width) + self.after

    def parts(self, row: Row) -> tuple[list[str], list[str]]:
        """A row's labels, and what should be its numbers."""
        cells, start, extra = row.cells, self.labels, len(row.cells) - self.length
        if self.vector:
            if extra and row.kinds.count("v") == 1:  # text without quotes makes any number of cells
                start = row.kinds.index("v")
            is_list = start < len(cells) and ("[" in cells[start]) == ("]" in cells[start])
            return cells[:start], entries_of(cells[start]) if is_list else []
        if self.separator == " " and start and not self.after and (extra or start > 1):
            # Between blanks a label may have more words or fewer, but no decimal ends it.
            words = len(row.kinds.rstrip("wd"))
            if words and (words == start + extra or row.kinds[start - 1 : start] == "d"):
                start = words
        numbers = cells[start : max(start + self.width, len(cells) - self.after)]
        if self.stuck and numbers and (end := STUCK.search(numbers[0])):
            numbers[0] = end[0]
        return cells[:start], numbers

    def fits(self, row: Row) -> bool:
        labels, numbers = self.parts(row)
        if self.vector or self.stuck:
            return len(numbers) == self.width and kind_of_field(numbers[0].strip()) in "wd"
        return len(numbers) == self.width and not row.kinds[len(labels) :][: self.width].strip("wd")


def form_of(line: Line, labels: int | None) -> Form:
    """The form that finds the most numbers in a line. Its width may be 0."""
    present = line.text + " " * ("\t" in line.text)  # a tab is a blank too
    rows = {each: Row(line, each) for each in [s for s in SEPARATORS if s in present] or " "}
    if "\t" in rows and labels is None and re.fullmatch("n.*v.+|[^v]*vw+|w+v", rows["\t"].kinds):
        del rows[" "]  # blanks would join its vector with the numbers beside it
    forms = [_form(row, separator, labels) for separator, row in rows.items()]
    if any(form.vector for form, _ in forms):
        # Other separators cut a vector into pieces, of which most are numbers too.
        forms = [(form, sound) for form, sound in forms if sound]
    best, _ = max(forms, key=lambda pair: (pair[0].width, pair[1], not pair[0].vector))
    return Form(",", 0, 1) if best[1:4] == (0, 1, False) else best


def _form(row: Row, separator: str, labels: int | None) -> tuple[Form, bool]:
    """The form of a row, and whether the row is sound. A damaged one is at least half numbers."""
    kinds, count = row.kinds, len(row.kinds)
    vectors = re.compile("v").finditer(kinds, min(labels or 0, count - 1))
    if lengths := {each.start(): len(entries_of(row.cells[each.start()])) for each in vectors}:
        at = max(lengths, key=lengths.__getitem__)
        if at or count == 1 or not re.fullmatch(r"\[\d+,?\]", row.cells[at]):  # which numbers a row
            return Form(separator, at, lengths[at], True, count - at - 1), True
    labels = row.labels if labels is None else labels
    numbers = kinds.count("w", labels) + kinds.count("d", labels)
    width = count - labels if 0 < count - labels <= 2 * numbers else 0
    return Form(separator, labels, width), numbers == width > 0
