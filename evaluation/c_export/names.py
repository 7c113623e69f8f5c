"""Convert user-defined names and text to identifiers and comments that are valid in C and C++."""

import re
import unicodedata
from collections.abc import Iterable

from sympy import Expr

MAX_IDENTIFIER_LENGTH = 56  # C99 guarantees 63 significant characters.
MAX_COMMENT_LENGTH = 70
_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
constinit continue contract_assert decltype default delete do double dynamic_cast else enum explicit
export extern false float for friend goto if inline int long mutable namespace new noexcept not
not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires
restrict return short signed sizeof static static_assert static_cast struct switch template this
thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
virtual void volatile wchar_t while xor xor_eq
"""
# Patterns of the macros that compilers, math.h and the headers it usually includes define.
_MACROS = r"""
linux unix i386 errno stdin stdout stderr math_errhandling NULL EOF BUFSIZ EDOM ERANGE NAN
SNAN\w* INFINITY HUGE(_VAL\w*)? MAXFLOAT DOMAIN SING (OVER|UNDER)FLOW [TP]LOSS NFDBITS
M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_[24]|[12]_PI|2_SQRTPI|SQRT2|SQRT1_2)(l|f\d*x?)?
(FP|MATH|FLT|DBL|LDBL|EXIT|FD|SEEK)_[A-Z0-9_]+
(RAND|MB_CUR|SIZE|PTRDIFF|SIG_ATOMIC|W(CHAR|INT)|[SU]?(CHAR|SHRT|L?LONG))_(MAX|MIN|WIDTH)
U?INT(_LEAST|_FAST|MAX|PTR)?\d*_(MAX|MIN|WIDTH)
(BIG|LITTLE|PDP)_ENDIAN BYTE_ORDER W(NOHANG|UNTRACED|STOPPED|EXITED|CONTINUED|NOWAIT)
"""
_RESERVED = re.compile("|".join((_KEYWORDS + _MACROS).split()))


def _transliterate_character(character: str) -> str:
    """Return an ASCII spelling: ``theta`` for θ, ``_dot`` for a dot accent, or the code point."""
    if character.isascii():
        return character
    if unicodedata.combining(character):
        return {"\u0307": "_dot", "\u0302": "_hat"}.get(character, "")
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and words[2:3] == ["LETTER"]:
        letter = words[-1].lower().replace("lamda", "lambda")
        return letter.capitalize() if words[1] == "CAPITAL" else letter
    return f"u{ord(character):04x}" if character.isalnum() else "_"


def _sanitize_identifier(name: str) -> str:
    """Convert a symbol's `name` to identifier syntax. The result may still be reserved."""
    name = re.sub(r"^Derivative\((\w+)\(\w+\), \w+\)$", r"\1_dot", name)
    name = re.sub(r"(?<=\w)\(t\)$", "", name).replace("'", "_prime")
    letters = "".join(map(_transliterate_character, unicodedata.normalize("NFKD", name)))
    if not re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*_?", letters):
        letters = "_".join(re.findall("[A-Za-z0-9]+", letters))
    return (letters if letters[:1].isalpha() else f"x{letters}")[:MAX_IDENTIFIER_LENGTH]


def assign_identifiers(symbols: Iterable[Expr], reserved: Iterable[str]) -> dict[Expr, str]:
    """Map each symbol to a unique identifier that is not in `reserved`, if possible its name."""
    names, used = {}, set(reserved)

    def needs_renaming(symbol: Expr) -> bool:
        name = str(symbol)
        return _sanitize_identifier(name) != name or name in used or bool(_RESERVED.fullmatch(name))

    for symbol in sorted(symbols, key=needs_renaming):
        name, count = _sanitize_identifier(str(symbol)), 1
        stem = name.rstrip("_")
        while name in used or _RESERVED.fullmatch(name):
            name = f"{stem}_" if count == 1 else f"x{count}_{stem}"
            count += 1
        names[symbol] = name
        used.add(name)
    return names


def sanitize_comment(text: str) -> str:
    """Return `text` as one short line, without comment delimiters or trigraphs."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    if len(line) > MAX_COMMENT_LENGTH:
        line = line[: MAX_COMMENT_LENGTH - 3] + "..."
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1 ", line)
