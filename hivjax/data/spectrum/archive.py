"""A PJNZ is a zip. Its members are found by suffix, and unpacked in memory up to a limit."""

import io
import zipfile
from pathlib import Path

from hivjax.errors import HivjaxError, suggest

MAX_UNPACKED = 100_000_000
MAX_MEMBERS = 10_000

_ENTRY = b"PK\x01\x02"
_WANTED = (".dp", ".pjn", "_surv.csv", ".xml")


def is_pjnz(path: Path) -> bool:
    """Whether a file is a zip with a .DP member. A damaged one is known by its extension."""
    named = path.suffix.lower() == ".pjnz"
    try:
        if not path.is_file():
            return named
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return named
        with _open(path) as archive:
            return named or bool(_members(archive, ".dp"))
    except Exception:  # whichever reader takes the file says what is wrong with it
        return named


def unpack(path: Path) -> dict[str, bytes]:
    """The members that are read, by their suffix in lower case."""
    if not path.is_file():
        beside = sorted(other.name for other in path.parent.glob("*") if other.is_file())
        raise HivjaxError(f"there is no file {path}; {suggest(path.name, beside)}")
    try:
        with _open(path) as archive:
            return _unpack(path, archive)
    except HivjaxError:
        raise
    except PermissionError as error:
        raise HivjaxError(f"{path} cannot be opened ({error.strerror}); check its permissions") from error
    except Exception as error:  # zipfile passes on whatever zlib, struct and its codecs raise
        raise HivjaxError(
            f"{path.name} is not a readable PJNZ (a damaged or encrypted zip, or no zip); "
            "download it again, or save it again in Spectrum"
        ) from error


def _open(path: Path) -> zipfile.ZipFile:
    if path.stat().st_size > MAX_UNPACKED:
        raise _too_large(path)
    content = path.read_bytes()
    # Counted, since zipfile lists every entry whatever number the zip states.
    if content.count(_ENTRY) > MAX_MEMBERS:
        raise HivjaxError(f"{path.name} has over {MAX_MEMBERS:,} files; save it again in Spectrum")
    return zipfile.ZipFile(io.BytesIO(content))


def _members(archive: zipfile.ZipFile, suffix: str) -> list[zipfile.ZipInfo]:
    """Zipping on a Mac adds a hidden twin of each file, which starts with `._`."""
    named = (member for member in archive.infolist() if member.filename.lower().endswith(suffix))
    return [member for member in named if not member.filename.rpartition("/")[2].startswith("._")]


def _unpack(path: Path, archive: zipfile.ZipFile) -> dict[str, bytes]:
    projections = _members(archive, ".dp")
    if not projections:
        raise HivjaxError(f"{path.name} has no .DP file, so no projection; give a PJNZ saved by Spectrum")
    if len(projections) > 1:
        raise HivjaxError(f"{path.name} has {len(projections)} .DP files; give each projection's own PJNZ")
    stem = projections[0].filename.lower().removesuffix(".dp")
    unpacked, room = {}, MAX_UNPACKED
    for suffix in _WANTED:
        members = _members(archive, suffix)
        if len(members) > 1:
            members = [member for member in members if member.filename.lower() == stem + suffix]
        for member in members[:1]:
            # zipfile unpacks other methods whole, however little is asked for.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise HivjaxError(f"{path.name} is not packed as Spectrum packs; save it again in Spectrum")
            if member.file_size > room:
                raise _too_large(path)
            # The stated size may be false, so the read has its own bound.
            with archive.open(member) as stream:
                unpacked[suffix] = stream.read(room + 1)
            room -= len(unpacked[suffix])
            if room < 0:
                raise _too_large(path)
    return unpacked


def _too_large(path: Path) -> HivjaxError:
    return HivjaxError(
        f"{path.name} unpacks past the limit of {MAX_UNPACKED / 1e6:.0f} MB for a PJNZ; "
        "save it in Spectrum with an earlier final year"
    )
