"""Filling in a solver's decks.

A placeholder is `{{name}}`, or with a format `{{name:10}}` or `{{name:.6e}}`. The text
between `{{for E}}` and `{{end}}` is repeated for each point of the random field `E`.
Nothing in a template is evaluated, and every other byte of it is kept. This module
needs no torch.
"""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import regex

from botorch_glw._text import Mistake, suggestion

_PLACEHOLDER = regex.compile(
    r"""(?msx)
    # A loop. If either of its ends is alone on a line, that whole line is left out.
      (?| (?<=^\ufeff?) [ \t]* \{\{ \ *for\ + ([^{}\r\n]+?) \ *\}\} [ \t]*\r?\n
        | \{\{ \ *for\ + ([^{}\r\n]+?) \ *\}\} )
      (.*?)
      (?: ^[ \t]* \{\{ \ *end\ *\}\} [ \t]*(?:\r?\n|\Z) | \{\{ \ *end\ *\}\} )
    # A name and its format, or `{{"{{"}}`, which as in Jinja is the deck's own braces.
    | \{\{ [ \t]* (?: ["']\{\{["'] | ([^{}:\r\n]+?) ) [ \t]*
      (?: :([^{}\r\n]*?) [ \t]* )? \}\}
    """
)
# Python's format: the alignment, the sign, a zero to pad with, the width and the rest.
_FORMAT = regex.compile(
    r"(.?[<>^])?([-+ ]?z?#?)(0?)(\d*)([,_]?(?:\.\d+)?[deEfFgGns%]?)"
)
# At most 19 characters: CalculiX reads 20 of a number, and drops the rest in silence.
_DIGITS = 12


def _fitted(number: float, sign: str, width: int) -> str:
    """Return the most exact text of a real that has its point and fits the width."""
    forms = (f"{number:{sign[:1]}#.{n}{kind}}" for n in range(_DIGITS) for kind in "fe")
    short = [regex.sub(r"e\+?(-?)0?", r"e\1", form) for form in forms]
    return min(short, key=lambda form: (len(form) > width, abs(float(form) - number)))


def written(value: Any, spec: str, start: str) -> str:
    """Return a value as a placeholder with the format `spec` writes it, or refuse it.

    A real keeps its point, because Fortran's F10.3 reads 210000 as 210, Nastran takes
    it for an integer, and Tcl divides it as one. Only `d`, or `.0f` without a width,
    asks for a whole number.

    Args:
        value: A number, a label, or a list of a point's coordinates.
        spec: The format, which may be empty.
        start: The words with which a refusal begins.
    """
    if isinstance(value, list):
        return ", ".join(written(x, spec, start) for x in value)
    try:
        return _formatted(value, spec)
    except (TypeError, ValueError) as error:
        raise Mistake(f"{start} {value!r:.60} cannot be written so: {error}.") from None


def _formatted(value: Any, spec: str) -> str:
    if not (parts := _FORMAT.fullmatch(spec)):
        raise ValueError(f"{spec!r} is no format, as '10' and '.6e' are")
    align, sign, zero, size, rest = parts.groups("")
    width = int(size or 0)
    if isinstance(value, str):
        text = format(value, rest)
        align = align or "<"
    elif not math.isfinite(number := float(value)):
        raise ValueError("it is not finite")
    elif number.is_integer() and (rest or "d" * isinstance(value, Integral)) == "d":
        text = format(int(number), sign)
    else:
        text = format(number, sign + (rest or f".{_DIGITS}g"))
        if not isinstance(value, Integral) and (width or rest != ".0f"):
            text = regex.sub(r"^[-+ ]?\d+(?=[eE]|$)", r"\g<0>.0", text)
        if 0 < width < len(text):
            text = _fitted(number, sign, width)
    if 0 < width < len(text):
        raise ValueError(f"{text.strip()!r} is wider than its {width} columns")
    return format(text.zfill(width) if zero else text, f"{align or '>'}{size}")


def looped(text: str) -> set[str]:
    """Return the names over which a template loops."""
    return {found[1] for found in _PLACEHOLDER.finditer(text) if found[1]}


def fill(
    text: str, values: dict[str, Any], source: str, write: Callable[..., str] = written
) -> str:
    """Return a template with its placeholders filled in.

    Args:
        text: The template.
        values: The inputs by name. A random field `E` is a list, and so is `E.at`, its
            points. A loop steps through all the lists that are as long as its own.
        source: What a message calls the template.
        write: Makes the text of a placeholder, from the arguments of `written`.
    """
    lists = {name: x for name, x in values.items() if isinstance(x, list)}

    def replacement(found: Any) -> str:
        field, body, name, spec = found.groups("")
        start = f"{source} has {found[0]}, but"
        if field in lists:
            count = len(lists[field])
            own = {key: x for key, x in lists.items() if len(x) == count}
            own[f"{field}.number"] = [*range(1, count + 1)]
            points = (values | {key: own[key][i] for key in own} for i in range(count))
            return "".join(fill(body, point, source, write) for point in points)
        if field:
            raise Mistake(f"{source} loops over {field!r}, which is no random field.")
        if (field := regex.sub(r"\.(at|number)$", "", name)) in lists:
            raise Mistake(
                f"{start} {field!r} is a random field, with a value at each point. Put "
                f"its lines between {{{{for {field}}}}} and {{{{end}}}}."
            )
        if name in values:
            return write(values[name], spec, start)
        if regex.match("for |end$", name):
            raise Mistake(
                f"{start} that is half a loop. Each {{{{for NAME}}}} needs its own "
                "{{end}}, and one loop cannot hold another."
            )
        if name[:1].isidentifier():  # {{1, 2}} is the deck's own matrix.
            raise Mistake(
                f"{start} {name!r} is not an input. {suggestion(name, values)} If "
                """those braces are the deck's own, write {{"{{"}} for the first two."""
            )
        return found[0] if name else "{{"

    return _PLACEHOLDER.sub(replacement, text)
