"""What people call months, and the columns that date or place a row."""

import functools
import re
import unicodedata

from jaxseason._tables.numerals import plain

# Patterns of keys.
_OF = r"(epi(demiologic(al)?)?|iso|mmwr|cdc|cal(endar)?|report(ing|ed)?|notification|obs|local|nu|num)?"
_NUMBER = r"(no|nr|num(ber)?|epi(demiol[oó]gi(c[ao]|que))?)?"
_ZONE = r"(utc|local|gmt|lst)?"
DATE = rf"(obs(ervation)?|local|valid|report(ing|ed)?)?(date(time)?|time(stamp)?){_ZONE}"
DATE += r"|fecha|data|(mess)?datum|tanggal|yyyymm(dd)?(hh)?"
YEAR = rf"{_OF}(year|yr|ano|año|anio|année|annee|jahr|tahun|anno|jaar){_NUMBER}|yy(yy)?|aaaa"
MONTH = rf"{_OF}(month|mes|mês|mois|monat|bulan|mese|maand){_NUMBER}(name|ofyear|average)?|mon?|mn?th|mm|mn"
DAY = rf"{_OF}(day|dia|día|jour|tag|hari|giorno|dag){_NUMBER}(of(the)?month)?|dy|dd|da|dom"
DAY_OF_YEAR = r"doy|dayof(the)?year|y(ear)?day|j(ulian)?day|julian|ordinalday"
HOUR = rf"(hour|hr|hh(mm)?|hora|heure|stunde|uhrzeit|jam|hourofday|timeofday){_ZONE}"
MINUTE = r"minutes?|minuto|min|mi|mm|mn"
WEEK = rf"({_OF}|year|morbidity|jan1)(week|wk|semana|semaine|woche|minggu|settimana){_NUMBER}(of(the)?year)?"
WEEK += r"|ew|se|sem(epi|not|pri)?|kw|kalenderwoche|woy|ww"
DEKAD = rf"(de[ck]ade?|d[eé]cada|décade|decena|dasarian|dek){_NUMBER}"
DECIMAL_YEAR = rf"{DATE}|{YEAR}|t|times|.*(dec|frac).*|"

_AROUND = (
    r"(calendar|epi|report(ing)?|week|wk|period|month|interval|date|day|time|of|data|fecha|de|se(mana)?){0,4}"
)
_STARTS = r"start(ing)?|begin(ning)?|commencing|from|min|first|ini|in[ií]ci(o|al)|d[eé]but|desde"
_ENDS = r"end(ing|ed)?|to|until|max|last|fi[mn](al)?|hasta"
MARKS = {
    "start": rf"{_AROUND}({_STARTS}){_AROUND}|(epi)?(week|wk|period|month)of",
    "end": rf"{_AROUND}({_ENDS}){_AROUND}",
}
DATING = "|".join([DATE, YEAR, MONTH, DAY, DAY_OF_YEAR, WEEK, DEKAD, *MARKS.values()])
PLACE = (
    r"(adm(in)?\d|(station|estaci[oó]n|location|place|site|district|distrito|regi[oó]n|province|provincia|state"
    r"|estado|county|country|city|town|village|municipality|munic[ií]pio|departa?mento?|orgunit|lga))"
    r"(name|id|code|no|number)?|staid|stn|uf"
)

_MONTH_NAMES = (
    "january janvier enero janeiro januari",
    "february février fevrier febrero fevereiro februari",
    "march mars marzo março marco märz maret",
    "april avril abril",
    "may mai mayo maio mei",
    "june juin junio junho juni",
    "july jly juillet julio julho juli",
    "august août aout agosto agustus",
    "september septembre septiembre setembro setiembre",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december décembre decembre diciembre dezembro dezember desember",
)


def key(name: str) -> str:
    """A name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", plain(name))


def bare_key(name: str) -> str:
    """The key of a name without its brackets, which hold a unit or a remark."""
    return key(re.sub(r"[(\[].*[)\]]", "", plain(name[:500])))


def is_dating(name: str) -> bool:
    return bool(re.fullmatch(DATING, bare_key(name)))


def unaccented(text: str) -> str:
    """Plain text with single spaces and without accents."""
    letters = (each for each in unicodedata.normalize("NFD", plain(text)) if not unicodedata.combining(each))
    return " ".join("".join(letters).split())


@functools.lru_cache(1024)
def month_number(text: str) -> int | None:
    """1 to 12 for a month's number, or its name or abbreviation in one of six languages."""
    word = re.sub(r"[ _](average|avg|mean|total|sum)$", "", plain(text)).rstrip(".")
    if number := re.fullmatch(r"(0?[1-9]|1[0-2])([.,]0+)?|m(0[1-9]|1[0-2])", word):
        return int(number[1] or number[3])
    found = [at for at, names in enumerate(_MONTH_NAMES, 1) if any(n.startswith(word) for n in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None
