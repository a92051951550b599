"""Variables of quality flags, and the observations that they rule out."""

import re
from typing import Any

import numpy

from ...extras import extra

_NAMES = {"qc", "qa", "qf", "flag", "flags", "quality", "status"}
_NEGATIONS = {"no", "not", "non"}
_BAD = re.compile(r"bad|worst|poor|wrong|invalid|missing|nodata|out|outside|(fail|err|reject|suspect|question|doubt).*")
_GOOD = re.compile(r"good|best|ok|valid|nominal|excellent|data|(pass|accept).*")
_UNCHECKED = re.compile(r"qc|evaluated|checked|tested|assessed")


def _words(name: object) -> list[str]:
    return re.findall(r"[a-z0-9]+", str(name).lower())


def is_named_so(name: object) -> bool:
    return bool(_NAMES & set(_words(name)))


def flags_of(data: Any, name: Any) -> list[Any]:
    """The variables of `data` that flag the variable `name`: by its ancillary_variables, or as in TEMP_QC."""
    flagged, found = data[name], []
    listed, dims, words = str(flagged.attrs.get("ancillary_variables", "")).split(), set(flagged.dims), _words(name)
    for other, variable in data.variables.items():
        stated, rest = "flag_meanings" in variable.attrs, [word for word in _words(other) if word not in _NAMES]
        named = is_named_so(other) and (other in listed or rest == words or (stated and rest in ([], ["level"])))
        if other != name and (named or (stated and other in listed)) and set(variable.dims) <= dims:
            found.append(other)
    return found


def _is_good(meaning: str) -> bool | None:
    """None if its words do not say."""
    words = _words(meaning)
    negated = bool(_NEGATIONS & set(words))
    if any(map(_BAD.fullmatch, words)) or (negated and any(map(_UNCHECKED.fullmatch, words))):
        return negated
    return not negated if any(map(_GOOD.fullmatch, words if negated else set(words) - {"data"})) else None


def _text(flag: Any) -> str:
    return (flag.decode(errors="replace") if isinstance(flag, bytes) else str(flag)).strip().removesuffix(".0")


def _meanings(flag: str, attrs: Any) -> list[str]:
    """What CF's attributes say of one flag: its class, or each condition that its bits raise."""
    names = str(attrs.get("flag_meanings", "")).split()
    values, masks = (
        re.findall(r"[^\s,]+", " ".join(map(_text, numpy.atleast_1d(attrs.get(key, [])))))
        for key in ("flag_values", "flag_masks")
    )
    if not masks or not re.fullmatch(r"-?\d+", flag):
        return [dict(zip(values, names, strict=False)).get(flag, "")]
    fields = zip(masks, values or masks, names or [""] * len(masks), strict=False)
    return [name for mask, value, name in fields if int(flag) & int(mask) == int(value)]


def ruled_out(flags: Any, observed: Any, good: list[Any] | None) -> Any:
    """A `Variable` that is true where the `DataArray` `flags` marks an observation as bad.

    observed: a `Variable` that is true where there is one.
    good: the flags to keep, as values or meanings; or None, to go by their meanings.
    """
    spread = flags.variable.set_dims(observed.sizes).transpose(*observed.dims).values
    codes, levels = extra("pandas", "data").factorize(spread[observed.values].astype(object))
    meanings = {flag: _meanings(flag, flags.attrs) for flag in map(_text, levels) if flag}
    if good is None:
        verdicts = {flag: [_is_good(meaning) for meaning in its] for flag, its in meanings.items()}
        if len(meanings) > 1 and any(None in its and False not in its for its in verdicts.values()):
            listed = ", ".join(" ".join([flag, *its]).strip() for flag, its in sorted(meanings.items())[:12])
            raise ValueError(
                f"{flags.name} flags the observations as {listed}, and does not say which are good. Name those to "
                'keep with good_flags= (--good-flag), or pass "all".'
            )
        bad = {flag for flag, its in verdicts.items() if False in its}
    else:
        kept = set(map(_text, good))
        bad = {flag for flag, its in meanings.items() if not ({flag, "all"} & kept or set(its) <= kept)}
    found = numpy.zeros(observed.shape, bool)
    found[observed.values] = numpy.array([*(_text(level) in bad for level in levels), False])[codes]  # -1 is no flag
    return observed.copy(data=found)
