"""Dates and times as people write them. Imports nothing heavy."""

import re
from datetime import UTC, datetime

_NAMED_MONTH_FORMATS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def parse(text: str) -> datetime:
    """UTC, without a zone. A date alone gives its midnight: ask `has_clock`. Raises ValueError."""
    text = _tidy(text)
    if digits := re.fullmatch(r"((?:19|20)\d{6})[T_ -]?(\d{4}(?:\d\d)?)(Z?)", text):
        text = "{}T{}{}".format(*digits.groups())
    elif re.fullmatch(r"[345]\d{4}([.,]\d*)?", text):  # Days since 1900, 1904 or 1858: nothing tells which.
        raise ValueError("a bare number is no date; in a spreadsheet, format the cell as one")
    elif re.fullmatch(r"[-+]?\d+([.,]\d*)?Z?", text) and not re.fullmatch(r"(19|20)\d{6}", text):
        raise ValueError("a bare number is no date")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _spreadsheet_time(text)
    try:
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except OverflowError:
        raise ValueError("not a date") from None


def has_clock(text: str) -> bool:
    """Whether a text that `parse` reads holds a time of day."""
    return bool(re.search(r"[ T_]\d\d?:\d\d|\d{8}[T_ -]?\d{4}|\dT\d\d", _tidy(text)))


def _tidy(text: str) -> str:
    text = re.sub(r" ?\(?(UTC|GMT)\)?(?=$|[-+]\d\d)", "", " ".join(text.split()).upper().strip("\"'"))
    # ISO's parser would take the zone after a date for a time of day.
    return re.sub(r"^(\d{4}-\d\d-\d\d)(Z|[-+]\d\d:\d\d)$", r"\1", text)


def _spreadsheet_time(text: str) -> datetime:
    clock = re.search(r"[ T](\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|[+-]\d\d:?\d\d)?$", text)
    day = _spreadsheet_date(text[: clock.start()].strip(", ") if clock else text)
    if not clock:
        return day
    hour = int(clock[1]) % 12 + 12 * (clock[3] == "PM") if clock[3] else int(clock[1])
    return datetime.fromisoformat(f"{day:%Y-%m-%d}T{hour:02}{clock[2]}{clock[4] or ''}")


def _spreadsheet_date(text: str) -> datetime:
    if found := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return datetime(int(found[1]), int(found[2]), int(found[3]))
    if found := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", text):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        if found[2] == "." or first > 12 or first == second:
            return datetime(year, second, first)
        if second > 12:
            return datetime(year, first, second)
        raise ValueError("day and month could be either way round")
    for spelling in _NAMED_MONTH_FORMATS:
        try:
            return datetime.strptime(re.sub(r"[-,. ]+", " ", text), spelling)
        except ValueError:
            continue
    raise ValueError("not a date")
