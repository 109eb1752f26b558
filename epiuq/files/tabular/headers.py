"""What a column's header says that it holds, in the languages of the main agencies."""

from __future__ import annotations

import re
from functools import lru_cache

from epiuq.files.tabular.numbers import without_note

_PREFIX = (
    r"(?:(?:iso|mmwr|epi|epidemiological|cdc|calendar|report|reporting|reference|onset|year"
    r"|surveillance|melde|kalender|numero de|n°) ?)*"
)
_SUFFIX = r"(?: ?(?:no|nr|number|num|nummer|iso|epi|epidemiol[oó]gica|of year|of onset|of report))*"
_WORDS = {
    "week": "week|wk|kw|se|ew|woche|semana|semaine|settimana|vecka|uke|uge|viikko|tydzie[nń]|týden"
    "|неделя|週|周|주",
    "month": "month|monat|mes|mês|mois|mese|maand|månad|måned|kuukausi|miesiąc|месяц|月|월",
    "quarter": "quarter|qtr|quartal|trimestre|kwartaal|kvartal",
    "year": "year|yr|jahr|año|ano|année|annee|anno|jaar|år|vuosi|rok|год|年|年份|년",
    "season": "(?:flu |influenza )?(?:season|saison|temporada|stagione|seizoen|säsong)"
    "|(?:fiscal|financial) year",
}
_TIME_HEADERS = {
    "date": r"(?!.* to date$)(?:.* )?(?:date|\w*datum|fecha|data|dato|дата|日付|日期)(?: .*)?"
    r"|week ?(?:end|start|begin|commenc|of(?! year)).*",
    **{role: rf"{_PREFIX}(?:{words}){_SUFFIX}" for role, words in _WORDS.items()},
    "day": r"days?|tag|jour|d[ií]a|giorno|dag|день|日",
    "time": r"(?:t|time|period|time period)(?: \(?(?:in )?(?:day|week|month|year)s?\)?)?",
}
ROLES = tuple(_TIME_HEADERS)
_TOTAL = (
    r"(?:(?:grand |sub ?)?totals?|totale|totaal|sum|summe|all|alle|overall|mean|average"
    r"|gesamt|insgesamt|ensemble|both sexes|合計|合计|всего|итого)\b"
)
_PERSONAL = re.compile(
    r"(?:(?:case|patient|person|record|subject) ?)?(?:id|no|nr|number|index)|case|patient|serial"
    r"|age(?: in| at)?(?: years| onset)?|alter|edad|âge|sex|gender|geschlecht|sexo|sexe"
)
_COUNTED = re.compile(
    r"^n$|cases|count\b|deaths|anzahl|fälle|casos|casi\b|^cas$|total|admissions|number of|^value$"
)
_VINTAGE = re.compile(
    r"(?:date )?(?:as ?of|vintage|issued?|version|snapshot|released?|published|publication"
    r"|datenstand)(?: date)?"
)
_RELATIVE = re.compile(r"%|\b(?:rates?|per|percent\w*|share|ratio|proportion|inzidenz|mean)\b")


def key_of(name: object) -> str:
    return " ".join(re.sub(r"[_.\-]", " ", without_note(str(name))).casefold().split())


def name_for(header: str) -> str:
    return without_note(header).lower().replace(" ", "_")


@lru_cache(maxsize=4096)
def role_of(header: str) -> str | None:
    """Return the kind of time that the header names, if any."""
    key = key_of(header[:200])
    return next((role for role, words in _TIME_HEADERS.items() if re.fullmatch(words, key)), None)


def is_vintage(header: str) -> bool:
    """Return whether it holds the date on which each row was known."""
    return bool(_VINTAGE.fullmatch(key_of(header)))


def is_total(cell: str) -> bool:
    return bool(re.match(_TOTAL, cell.strip("-( "), re.IGNORECASE))


def is_blank(header: str) -> bool:
    """pandas and R give names of their own to a column that had none."""
    return bool(re.fullmatch(r"|Unnamed: \d+|\.\.\.\d+", header))


def is_personal(header: str) -> bool:
    """Return whether it describes one case, as in a line list."""
    return bool(_PERSONAL.fullmatch(key_of(header)))


def is_count(header: str) -> bool:
    return bool(_COUNTED.search(key_of(header)))


def is_relative(header: str) -> bool:
    """Return whether it is a rate or a share, which cannot be added up."""
    return bool(_RELATIVE.search(key_of(header)))
