"""Where the year, the month and the other fields stand in a written date."""

import re
import unicodedata
from typing import TypeAlias

# A field is a number, or the span of its digits in the text.
Fields: TypeAlias = dict[str, float | tuple[int, int]]

# English, German, French, Spanish, Italian, Portuguese, Dutch and Swedish.
_MONTHS = [
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_WEEKDAYS = frozenset(
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag "
    "mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi jeudi "
    "vendredi samedi dimanche lunes martes miercoles jueves viernes sabado "
    "domingo".split()
)
_FILLERS = frozenset("st nd rd th er of at de del um uhr t 年 月 日 년 월 일".split())
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "jst": 9} | {
    f"{letter}{season}t": hours + (season == "d")
    for letter, hours in zip("ecmp", range(-5, -9, -1), strict=True)
    for season in "sd"
}
_CLOCK = re.compile(
    rf"""(?<![\d:])(?P<hour>\d{{1,3}})[:h](?P<minute>\d\d)
    (:(?P<second>\d\d)([.,](?P<fraction>\d{{1,9}})\d*)?)?
    (\ ?(?P<half>[ap])\.?m\.?)? (\ ?(?P<zone>{"|".join(_ZONES)}))?
    (\ ?(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?(?![\d:])""",
    re.VERBOSE,
)
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/ ]?q(?P<quarter>\d)",
        r"q(?P<quarter>\d)[-/ ']*(?P<year>\d{4}|\d\d)",
        r"(?P<year>\d{4})[- ]?w(?P<week>\d\d?)",
        r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
        r"(?P<month>\d\d(?=\.)|\d\d?(?!\.))[-/.](?P<year>\d{4})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)/\d{4}-\d\d-\d\d",
    )
]
_DAYS = re.compile(r"((?P<minus>-)?(?P<days>\d+) days?,? ?\+?)?")
_NAMES = {"d": "day", "m": "month", "y": "year"}


def find_fields(text: str, order: str) -> Fields | None:
    """Locate the fields of a folded date or time, given the order of plain numbers."""
    fields: Fields = {}
    if clock := _CLOCK.search(text):
        fields = _spans(clock)
        if clock["half"]:
            fields["half"] = 12 * (clock["half"] == "p")
        fields["zone"] = _ZONES.get(clock["zone"], 0)
        fields["sign"] = -1 if clock["sign"] == "-" else 1
        text = text[: clock.start()] + " " * len(clock[0]) + text[clock.end() :]
    text = text.rstrip()
    for pattern in _PERIODS:
        if match := pattern.fullmatch(text):
            return fields | _spans(match)
    if text and (match := _DAYS.fullmatch(text)) and clock:
        return fields | _spans(match) | {"minus": bool(match["minus"])}
    date = _date_fields(text, order) if text else {}
    return None if date is None else (fields | date or None)


def without_zone(text: str) -> str:
    """Cut the time zone out of a folded date."""
    clock = _CLOCK.search(text)
    if not (clock and (clock["zone"] or clock["sign"])):
        return text
    return (
        text[: clock.start("zone" if clock["zone"] else "sign")] + text[clock.end() :]
    )


def _spans(match: re.Match[str]) -> Fields:
    groups = match.groupdict().items()
    return {name: match.span(name) for name, text in groups if text and text.isdigit()}


def _date_fields(text: str, order: str) -> Fields | None:
    if not re.fullmatch(r"[\w\s,./'-]+", text):
        return None
    spans = [match.span() for match in re.finditer(r"\d+", text)]
    fields: Fields = {}
    for word in re.findall(r"[^\W\d]+", text):
        if word in _FILLERS:
            continue
        word = _without_accents(word)
        if month := month_named(word):
            fields["month"] = month
        elif len(word) < 2 or not any(day.startswith(word) for day in _WEEKDAYS):
            return None
    sizes = [stop - start for start, stop in spans]
    if not sizes or set(sizes) - {1, 2, 4}:
        return None
    if sizes[0] == 4:
        order = "ymd"
    elif order == "ymd" and (sizes[-1] == 4 or fields):
        order = "dmy"
    if fields:
        # "Jan 24" may be a day with no year, but "Jan-24" is a spreadsheet's month.
        has_year = sizes == [4] or re.fullmatch(r"\D+[-']\d\d", text)
        order = "y" if len(spans) == 1 and has_year else order.replace("m", "")
    elif len(spans) == 2 and text[-1] in "月월":
        order = "ym"
    elif not re.search(r"\d([-/.]) ?\d+\1 ?\d|[年년]", text):
        return None
    if len(order) != len(spans) or sizes[order.index("y")] == 1:
        return None
    return fields | {_NAMES[key]: span for key, span in zip(order, spans, strict=True)}


def _without_accents(word: str) -> str:
    return unicodedata.normalize("NFD", word).encode("ascii", "ignore").decode()


def month_named(word: str) -> int | None:
    """Return the number of the month whose name begins with a lower-case word."""
    word = _without_accents(word)
    found = {
        month
        for month, names in enumerate(_MONTHS, 1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    }
    return found.pop() if len(found) == 1 else None
