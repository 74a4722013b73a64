"""How large a sheet may be, and counts that find a larger one without parsing it.

A sheet's cells are the rows that are not empty times the columns up to the last filled one, whatever size a
workbook states. The same limit holds for a text file's lines, and for the cells in one, empty or not. Only
the limit on bytes holds for a whole workbook.

The counts stream the file and leave out any cell that may be blank, so they never exceed the parsers' own.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from hivjax.errors import HivjaxError

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000
CHUNK = 2**18

_BLANKS = b" \t\v\f\x1a\x1c\x1d\x1e\x1f"
_WIDE_BLANKS = "\x85\xa0\xad\u1680\u2028\u2029\u202f\u205f\u2060\u3000\ufeff\ufffd" + "".join(
    map(chr, range(0x2000, 0x2010))
)
_QUOTE, _NEWLINE = b'"\n'
# The start of a character of UTF-8 XML that cannot be a space.
_VISIBLE = rb"(?:[!-%'-;=-~\xc3-\xe0\xe4-\xee]|&[algq])"
_MOST_BLANK_STRINGS = 200


def check_bytes(path: Path, size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        found = "unpacks to a size" if unpacked else f"holds {size / 1e6:,.0f} MB,"
        raise HivjaxError(
            f"{path.name} {found} past the limit of {MAX_BYTES / 1e6:.0f} MB; "
            "save only the rows and sheets that you need"
        )


def check_cells(where: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise HivjaxError(
            f"{where} is past the limit of {MAX_CELLS:,} cells a sheet, with at least {rows:,} by "
            f"{columns:,} rows and columns; split it, or clear any stray cells far from the table"
        )


def survey_text(where: str, file: IO[str], delimiter: str) -> None:
    """Refuse delimited text that has too many cells. `file` must translate line ends."""
    rows = width = lines = column = 0
    is_counted = False  # the row that the last chunk ended in
    for codes in _unquoted(file, delimiter):
        cuts = np.flatnonzero((codes == ord(delimiter)) | (codes == _NEWLINE))
        is_filled = np.diff(cuts, prepend=-1, append=len(codes)) > 1
        starts = np.concatenate([[0], np.flatnonzero(codes[cuts] == _NEWLINE) + 1])
        reach = np.maximum.reduceat(is_filled * np.arange(1, len(cuts) + 2), starts) - starts
        has_cells = reach > 0
        reach[0] += column * has_cells[0]
        rows += int(has_cells.sum()) - bool(is_counted and has_cells[0])
        width, lines = max(width, int(reach.max())), lines + len(starts) - 1
        is_same_row = len(starts) == 1
        is_counted = bool(has_cells[-1]) or (is_same_row and is_counted)
        column = column * is_same_row + len(cuts) - int(starts[-1])
        # Empty rows and cells are not kept, but the parser must still go through them.
        for shape in ((rows, width), (lines, 1), (1, column)):
            check_cells(where, *shape)


def _unquoted(file: IO[str], delimiter: str) -> Iterator[np.ndarray]:
    """Chunks with no blanks or quotes, in which every delimiter and line end is a real one."""
    blanks, mark = _BLANKS.replace(delimiter.encode(), b""), ord(delimiter)
    held, previous, is_open = "", b"\n", False
    while text := file.read(CHUNK):
        text = held + text
        held = '"' * ((len(text) - len(text.rstrip('"'))) % 2)  # it may be half of a doubled quote
        text = text.removesuffix(held)
        text = text.replace('""', "") if '"' in text else text
        for blank in () if text.isascii() else _WIDE_BLANKS:
            text = text.replace(blank, " ")
        content = previous + text.encode("ascii", "replace").translate(None, blanks)
        codes, before = np.frombuffer(content, np.uint8)[1:], np.frombuffer(content, np.uint8)
        previous = content[-1:]
        if is_open or b'"' in content:
            quotes = np.flatnonzero(codes == _QUOTE)
            # A quote after a delimiter opens or closes a cell. Any other closes one, or is mere text.
            last = before[quotes]
            flips = np.concatenate([[is_open], (last == mark) | (last == _NEWLINE)])
            count = np.cumsum(flips, dtype=np.int32)
            states = ((count - np.maximum.accumulate(count * ~flips)) & 1).astype(bool)
            inside = np.repeat(states, np.diff(quotes, prepend=0, append=len(codes)))
            is_open = bool(states[-1])
            hidden = inside & ((codes == mark) | (codes == _NEWLINE))
            content = np.where(hidden, _QUOTE, codes).tobytes() if hidden.any() else content[1:]
            codes = np.frombuffer(content.translate(None, b'"'), np.uint8)
        yield codes


def _xml_chunks(file: IO[bytes], tag: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The tags' namespace prefix, with chunks that do not cut a short `tag` element in two."""
    chunk = file.read(CHUNK)
    root = re.search(rb"<(\w{1,20}:)?(?:worksheet|sst)\b", chunk)
    prefix = (root and root[1]) or b""
    while chunk:
        more = file.read(CHUNK)
        cut = chunk.rfind(b"<" + prefix + tag)
        cut = cut if more and cut > 0 else len(chunk)
        yield prefix, chunk[:cut]
        chunk = chunk[cut:] + more


def _shows_text(prefix: bytes, tag: bytes) -> bytes:
    """A pattern for the inside of an element that has visible text, other than a formula."""
    markup = rb"<%bf\b[^<>]*+>[^<]*+|<(?!/%b%b>)[^<>]*+>|\s++" % (prefix, prefix, tag)
    return rb"(?:%b){0,20}+%b" % (markup, _VISIBLE)


def blank_strings(file: IO[bytes]) -> bytes:
    """A pattern for the numbers of a workbook's shared strings that may be blank."""
    found, count = [], 0
    for prefix, chunk in _xml_chunks(file, b"si"):
        start, at = b"<%bsi" % prefix, 0
        for match in re.finditer(rb"%b(?!>%b)" % (start, _shows_text(prefix, b"si")), chunk):
            count, at = count + chunk.count(start, at, match.start()), match.start()
            found.append(b"%d" % count)
            if len(found) > _MOST_BLANK_STRINGS:
                return rb"\d+"
        count += chunk.count(start, at)
    return b"|".join(found)


def _beyond(width: int) -> bytes:
    """A pattern for the letters of the columns after the first `width`."""
    letters = column_letters(width - 1)
    later = [
        f"{letters[:at]}[{chr(ord(letter) + 1)}-Z]{'[A-Z]' * (len(letters) - at - 1)}"
        for at, letter in enumerate(letters)
        if letter != "Z"
    ]
    return "|".join([f"[A-Z]{{{len(letters) + 1},4}}", *later] if len(letters) < 4 else ["(?!)"]).encode()


def column_letters(column: int) -> str:
    """A for column 0, and AA for 26."""
    letters, column = "", column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return letters


def survey_xml(where: str, file: IO[bytes], blanks: bytes) -> None:
    """Refuse a worksheet that has too many cells, whatever dimension it states."""
    rows = width = column = 0
    is_counted = False  # the row that the last chunk ended in
    for prefix, chunk in _xml_chunks(file, b"c"):
        start = b"<%bc" % prefix
        blank = rb"""(?![^<>]{0,200} t=["']s["'][^<>]{0,200}+>\s*+<%bv>(?:%b)<)""" % (prefix, blanks)
        rest = (blank if blanks else b"") + rb"[^<>]*+(?<!/)>" + _shows_text(prefix, b"c")
        filled = re.compile(rb"%b\b%b" % (start, rest))
        # Only cells beyond the widest so far match, which spares Python nearly all of them.
        address = rb"""(?:r=|(?!r=)[^<>]{0,200}? r=)["'](%b)\d""" % _beyond(width)
        for letters in set(re.findall(rb"%b(?= %b)%b" % (start, address, rest), chunk)):
            width = max(width, sum((code - 64) * 26**at for at, code in enumerate(reversed(letters))))
        parts = chunk.split(b"</%brow>" % prefix)
        has_cells = list(map(bool, map(filled.search, parts)))
        rows += sum(has_cells) - (is_counted and has_cells[0])
        # Cells need not have addresses, and then their number gives the width.
        for before, part in ((column, parts[0]), (0, max(parts, key=len))):
            last = part.rfind(start)
            if last >= 0 and filled.match(part, last):
                width = max(width, before + _count_cells(part, start))
        is_same_row = len(parts) == 1
        is_counted = has_cells[-1] or (is_same_row and is_counted)
        column = column * is_same_row + _count_cells(parts[-1], start)
        for shape in ((rows, width), (1, column)):
            check_cells(where, *shape)


def _count_cells(xml: bytes, start: bytes) -> int:
    return sum(xml.count(start + end) for end in (b" ", b">", b"/"))
