"""Look-up tables: the name of each label, in the layouts that atlases ship."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import takewhile
from typing import Any, NamedTuple
from xml.etree import ElementTree

from connectofilter.io.files import is_path, name_of
from connectofilter.io.tables import Row, Table, parse_table, read_table, split_rows
from connectofilter.io.text import read_text, to_number
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.limits import MAX_LABEL, MAX_NODES, require_within
from connectofilter.runtime.messages import info, listing

NAME_COLUMNS = "name", "label", "region", "label_name", "region_name", "roi", "abbreviation"
_LABEL_COLUMNS = "index", "label", "id", "label_id", "value", "node", "region", "roi"
_LABEL_WORDS = {*_LABEL_COLUMNS, "idx", "key", "no", "number", "code"}
_COMMENT = r"(?m)^[ \t]*#(?![\da-fA-F]{6}[\t,;]|[A-Z/0]+[!?]).*"  # not a colour, nor #REF!
_TOTAL = r"(?i:(?:grand |sub-?)?totals?|sum):?"
# A spreadsheet's row of sums: that word first, and then nothing but numbers.
_TOTALS_ROW = rf"[\s,;|\"]*{_TOTAL}(?:[\s,;|\"][\s,;|\"\d.eE+-]*)?"
_ONE_A_LINE = "Give a whole number and a name on each line."


class Entry(NamedTuple):
    place: str  # for messages, such as "line 3"
    label: str
    name: str
    code: str = ""  # AAL's second number, which some of its images hold in place of the first


def read_lut(source: Any, present: Collection[int] = ()) -> dict[int, str]:
    """Names by rising label. Of two numberings in a table, the labels `present` choose one."""
    name = name_of(source, "look-up table")
    if is_path(source):
        entries = _text_entries(read_text(source), name)
    elif isinstance(source, dict) and all(to_label(str(key)) is not None for key in source):
        entries = [Entry("", str(label), str(text)) for label, text in source.items()]
    else:
        entries = _table_entries(read_table(source, what="look-up table"))
    entries = [entry for entry in entries if not re.fullmatch(_TOTAL, entry.label)]
    wanted, codes = set(present), [to_label(entry.code) for entry in entries]
    if wanted and wanted <= set(codes) and not wanted & {to_label(e.label) for e in entries}:
        info(f"{name}: the atlas holds the codes of its last column, so those are the labels.")
        entries = [entry._replace(label=entry.code) for entry in entries if entry.code]
    names: dict[int, list[str]] = {}
    for place, cell, text, _ in entries:
        if (label := to_label(cell)) is None:
            raise InputError(name, f"{place} has {cell[:40]!r} for a label", _ONE_A_LINE)
        if label and text not in names.setdefault(label, []):
            names[label].append(text or str(label))
    if not names:
        raise InputError(name, "it lists no regions", _ONE_A_LINE)
    require_within(len(names), MAX_NODES, name, "regions")
    # MRtrix's tables give one label to several names where regions are merged.
    return {label: "+".join(names[label]) for label in sorted(names)}


def to_label(cell: str) -> int | None:
    value = to_number(cell, decimal_comma=True)
    return int(value) if value is not None and 0 <= value <= MAX_LABEL and value % 1 == 0 else None


def label_column(table: Table, loosely: bool = True) -> str | None:
    """The first of the usual columns that holds numbers, for "label" may hold names; or,
    `loosely`, one such as "ROI Label"."""
    like = [c for c in table.columns if loosely and _LABEL_WORDS.intersection(_words(c)[-1:])]
    for column in filter(None, [*map(table.find, _LABEL_COLUMNS), *like]):
        if _mostly(to_label(cell) is not None for cell in table.text(column)):
            return column
    return None


def _words(text: str) -> list[str]:
    """Of "ROI Label", "roi_label" or "roiLabel"."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def _mostly(truths: Iterable[bool]) -> bool:
    counts = Counter(truths)
    return counts[True] > counts[False]


def _is_value(cell: str) -> bool:
    """A number or a colour, which is no name."""
    number = to_number(cell, decimal_comma=True)
    return (number is not None and number == number) or bool(
        re.fullmatch(r"#[\da-fA-F]{6,8}", cell)
    )


def _text_entries(text: str, name: str) -> list[Entry]:
    if re.match(r"\s*<[?!\w]", text):
        return _xml_entries(text, name)
    text = re.sub(_COMMENT, "", text)
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip('",;| \t')]
    if entries := _workbench_entries(lines):
        return entries
    if len(lines) > 1 and re.fullmatch(_TOTALS_ROW, lines[-1][1]):
        number, _ = lines.pop()
        info(f"{name}: line {number} holds totals, and is no region.")
        text = "\n".join(text.split("\n")[: number - 1])
    head = takewhile(lambda line: not re.search(r"(^|[\s,;|\"])\d+([\s,;|\".]|$)", line[1]), lines)
    words = {word for _, line in list(head)[:10] for word in _words(line)}
    if words & _LABEL_WORDS and words & set(NAME_COLUMNS):
        table = parse_table(text, name)
        if label_column(table):
            return _table_entries(table)
    body = [line for _, line in lines[len(lines) // 2 :]]  # surely below any title
    parted = r"^[ \"]*\d[\d.eE+ ]*[ \"]*[,;|]|([^\d\s]|[^\W\d]\d+) *[,;|][ \"]*\d+[ \",;|]*$"
    tabbed = r"[^\t]+(\t[^\t]+){2,}"
    if _mostly(bool(re.search(parted, line)) for line in body):
        return _bare_entries(split_rows(text, name), whole_names=True)
    if all(re.fullmatch(tabbed, line) and not re.search(r"\d +\d", line) for line in body):
        rows = [(n, [cell.strip('" ') for cell in re.split(r"\t+", line)]) for n, line in lines]
        return _bare_entries(rows, whole_names=True)
    # Otherwise lines may be aligned with any mix of spaces and tabs.
    cut = ((n, re.findall(r'"[^"]*"|\S+', re.sub(r"\s#.*", "", line))) for n, line in lines)
    return _bare_entries([(n, [cell.strip('"') for cell in cells]) for n, cells in cut])


def _table_entries(table: Table) -> list[Entry]:
    if not (labels := label_column(table)):
        cure = f"Name that column 'index'. Its columns are: {listing(table.columns)}."
        raise InputError(table.name, "no column holds the labels", cure)
    like = [column for column in table.columns if "name" in _words(column)]
    known = [table.find("name"), *like[:1], *map(table.find, NAME_COLUMNS), *table.columns]
    choices = [column for column in known if column and column != labels]
    worded = (c for c in choices if c == known[0] or not all(map(_is_value, table.text(c))))
    rows = zip(table.lines, table.text(labels), table.text(next(worded, labels)), strict=True)
    return [Entry(f"line {line}", label, text) for line, label, text in rows]


def _workbench_entries(lines: list[tuple[int, str]]) -> list[Entry]:
    """Connectome Workbench gives a name one line, and its key and colour the next."""

    def is_key(line: str) -> bool:
        return bool(re.fullmatch(r"\d+(\s+[\d.]+){4}", line))

    names, keys = lines[::2], lines[1::2]
    if not _mostly(is_key(line) for _, line in keys) or any(is_key(line) for _, line in names):
        return []
    entries = [
        Entry(f"line {number}", line.split()[0] if is_key(line) else line, text)
        for (_, text), (number, line) in zip(names, keys, strict=False)
    ]
    return entries + [Entry(f"line {number}", text, "") for number, text in names[len(keys) :]]


def _bare_entries(rows: list[Row], whole_names: bool = False) -> list[Entry]:
    """The label is the first or else the last cell, and the name lies between runs of values."""
    if not _mostly(_is_value(cells[0]) for _, cells in rows[len(rows) // 2 :]):
        # AAL: an abbreviation, the name, and the label.
        short = _mostly(len(cells) == 3 for _, cells in rows[len(rows) // 2 :])
        rows = [(n, [cells[-1], *cells[int(short and len(cells) > 2) : -1]]) for n, cells in rows]
    while rows and to_number(rows[0][1][0]) is None:  # a title, or a header of other words
        del rows[0]
    rests = [cells[1:] for _, cells in rows]
    # Runs are measured over the table, so that the 4 of "Area 4" stays in its name.
    before, after = _usual_run(rests), _usual_run([rest[::-1] for rest in rests])
    names = [_name_among(rest, before, after) for rest in rests]
    if after in (1, 5) and not whole_names:
        longer = [_name_among(rest, before, after - 1) for rest in rests]
        if 2 * len(set(names)) <= len(names) == len(set(longer)):
            names, after = longer, after - 1
    # MRtrix has an abbreviation, the name, and the colour; "Left Insula" is one name.
    pairs = [words for words in names if len(words) == 2 and not _is_value(words[1])]
    if after == 4 and 2 * len(pairs) > len(names) and len({p[1] for p in pairs}) == len(set(pairs)):
        names = [words[-1:] if len(words) == 2 else words for words in names]
    if whole_names and len({words[:1] for words in names}) == len(set(names)):
        names = [words[:1] for words in names]  # further columns, such as a lobe, add nothing
    codes = [cells[-1] if after == 1 and len(cells) > 2 else "" for _, cells in rows]
    return [
        Entry(f"line {line}", cells[0], " ".join(words), code)
        for (line, cells), words, code in zip(rows, names, codes, strict=True)
    ]


def _run(cells: list[str]) -> int:
    return len(list(takewhile(_is_value, cells)))


def _usual_run(rows: list[list[str]]) -> int:
    """How many values come before the first word; the least that is common in the table."""
    runs = sorted(run for cells in rows if (run := _run(cells)) < len(cells))
    return runs[len(runs) // 4] if runs else 0


def _name_among(cells: list[str], before: int, after: int) -> tuple[str, ...]:
    if _run(cells) == len(cells):  # a name that is a number: ITK-SNAP has it after six others
        return tuple(cells[-1:] if len(cells) == 7 else cells[:1])
    return tuple(cells[min(before, _run(cells)) : len(cells) - min(after, _run(cells[::-1]))])


def _xml_entries(text: str, name: str) -> list[Entry]:
    """AAL and SPM give each <label> an <index> and a <name>; FSL and GIFTI use attributes."""
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(name, f"this XML is not well formed ({error})", "Mend it.") from error
    # FSL counts the volumes of a probabilistic atlas from 0, and their labels from 1.
    kind = root.findtext("header/type", "").strip().casefold()
    entries: list[Entry] = []
    for element in (element for element in root.iter() if element.tag.casefold() == "label"):
        fields = {key.casefold(): value for key, value in element.attrib.items()}
        label = fields.get("index", fields.get("key", element.findtext("index", ""))).strip()
        if kind.startswith("probab") and "index" in fields and label.isdecimal():
            label = str(int(label) + 1)
        words = element.findtext("name") or fields.get("name") or element.text or ""
        entries.append(Entry(f"<label> {len(entries) + 1}", label, " ".join(words.split())))
    return entries
