"""The ways in which a date and time can be written.

The shape of a value is its text in lower case with every digit replaced by 9. A log has millions of
values but few shapes, so each shape is matched once and tells where the digits of each field lie.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

__all__ = ["TO_SHAPE", "DateShape", "date_shape", "shape_of"]

TO_SHAPE = bytes.maketrans(
    b"012345678ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"999999999abcdefghijklmnopqrstuvwxyz"
)

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NAME = "(?P<name>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?P<name_end>[a-z]*)\\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th|\.)?"
_FRACTION = r"(?:[.,](?P<fraction>9+))?"
_CLOCK = (
    rf"(?P<hour>99?):(?P<minute>99)(?::(?P<second>99){_FRACTION})?(?: ?(?P<half>[ap])\.?m\b\.?)?"
)
_ZONE = (
    r"(?: ?(?P<zone>z|[a-z]{2,5})??"
    r"(?: ?(?P<sign>[+-])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?"
    r"(?: [a-z]{3,5}| ?\[[a-z_/]+\])?)?)"
)
_TIME = rf"(?:(?:t|,? |:|_| at | @ ){_CLOCK}{_ZONE})?"
_PATTERNS = tuple(
    re.compile(rf"\[?{pattern}\]?".replace(" ?", r"\s*").replace(" ", r"\s+"))
    for pattern in (
        rf"(?P<year>9999)[-/.](?P<month>99?)[-/.](?P<day>99?){_TIME}",
        rf"{_WEEKDAY}(?P<first>99?)[-/.](?P<middle>99?)[-/.](?P<last>9999|99){_TIME}",
        rf"{_WEEKDAY}{_DAY}(?:[-/]| ){_NAME}(?:[-/]|,? )(?P<year>9999|99){_TIME}",
        rf"{_WEEKDAY}{_NAME} {_DAY},? (?P<year>9999){_TIME}",
        rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK}{_ZONE} (?P<year>9999)",
        r"(?P<year>9999)(?P<month>99)(?P<day>99)t(?P<hour>99)(?P<minute>99)(?P<second>99)"
        + _FRACTION
        + _ZONE,
        # Seconds are required here: 17:04 could be hours and minutes, or minutes and seconds.
        rf"(?=99?:99:){_CLOCK}{_ZONE}",
    )
)
_LONGEST = 200


@dataclass(frozen=True)
class DateShape:
    """Where the fields of a date lie.

    Attributes:
        spans: The byte positions of each field that is written in digits. A date whose order is
            open has `first`, `middle` and `last` in place of `year`, `month` and `day`.
        month: The month, if it is written as a name.
        half: "a" or "p" on a twelve-hour clock.
        zone: "" if there is none, "utc" if the offset is known, or else the zone's abbreviation.
        sign: The direction of the offset from UTC.
    """

    spans: dict[str, range]
    month: int | None
    half: str | None
    zone: str
    sign: int

    @property
    def has_date(self) -> bool:
        return "year" in self.spans or "last" in self.spans

    @property
    def has_clock(self) -> bool:
        return "hour" in self.spans


def shape_of(value: str) -> DateShape | None:
    """The fields of one value, or None if it is not a date or a time of day."""
    return date_shape(value[: _LONGEST + 1].encode(errors="replace").translate(TO_SHAPE))


@lru_cache(maxsize=4096)
def date_shape(shape: bytes) -> DateShape | None:
    """The fields of every value with this shape, or None if these are not dates or times of day."""
    if len(shape) > _LONGEST or b"9" not in shape:
        return None
    # No-break spaces become as many plain ones as they have bytes, to keep the positions.
    text = shape.replace(b"\xe2\x80\xaf", b"   ").replace(b"\xc2\xa0", b"  ").decode("latin-1")
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    if match is None:
        return None
    fields = {name: value for name, value in match.groupdict().items() if value}
    month = None
    if "name" in fields:
        written = fields["name"] + fields.get("name_end", "")
        month = next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(written)), None)
        if month is None:
            return None
    zone = fields.get("zone", "")
    if zone in ("am", "pm"):
        return None
    return DateShape(
        spans={name: range(*match.span(name)) for name in fields if fields[name][0] == "9"},
        month=month,
        half=fields.get("half"),
        zone="utc" if "sign" in fields or zone in ("z", "ut", "gmt") else zone,
        sign=-1 if fields.get("sign") == "-" else 1,
    )
