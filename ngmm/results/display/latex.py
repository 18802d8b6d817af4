"""Text as LaTeX that needs no package, as far as LaTeX's own fonts reach."""

import re
import unicodedata

_TEXT = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break or \item, these would be read as arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}
_COMMANDS = """
    ß ss  æ ae  Æ AE  œ oe  Œ OE  ø o  Ø O  ł l  Ł L  ı i  § S  ¶ P  £ pounds  … dots  † dag
    ‡ ddag  € texteuro  ¥ textyen  ¢ textcent  ° textdegree  ‰ textperthousand  µ textmu
    © textcopyright  ® textregistered  ™ texttrademark  – textendash  — textemdash
    ‘ textquoteleft  ’ textquoteright  “ textquotedblleft  ” textquotedblright
    ¿ textquestiondown  ¡ textexclamdown  • textbullet  ¼ textonequarter  ½ textonehalf
    ¾ textthreequarters  º textordmasculine  ª textordfeminine
"""
_MATHEMATICS = """
    ≤ leq  ≥ geq  ≠ neq  ≈ approx  ≡ equiv  ∼ sim  ± pm  × times  ÷ div  · cdot  ∞ infty
    √ surd  ∂ partial  ∑ Sigma  ∆ Delta  ∈ in  ∩ cap  ∪ cup  → rightarrow  ← leftarrow
    ↔ leftrightarrow  ↑ uparrow  ↓ downarrow  ¬ neg  ≪ ll  ≫ gg  ∝ propto  ε varepsilon
    ϵ epsilon  φ varphi  ϕ phi  ς varsigma  α alpha  β beta  γ gamma  δ delta  ζ zeta  η eta
    θ theta  ι iota  κ kappa  λ lambda  μ mu  ν nu  ξ xi  π pi  ρ rho  σ sigma  τ tau
    υ upsilon  χ chi  ψ psi  ω omega  Γ Gamma  Δ Delta  Θ Theta  Λ Lambda  Ξ Xi  Π Pi
    Σ Sigma  Υ Upsilon  Φ Phi  Ψ Psi  Ω Omega
"""
_TEXT |= {c: f"\\{name}{{}}" for c, name in re.findall(r"(\S) (\w+)", _COMMANDS)}
_TEXT |= {c: f"$\\{name}$" for c, name in re.findall(r"(\S) (\w+)", _MATHEMATICS)}
_TEXT |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {"−": "$-$"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def with_requirements(source: str) -> str:
    """Headed by a comment, if it holds characters that have no command."""
    if others := "".join(dict.fromkeys(re.findall(r"[^\x00-\x7f]", source))):
        return f"% Compile with LuaLaTeX or XeLaTeX, and a font that has: {others}\n{source}"
    return source


def _character(character: str) -> str:
    if character in _TEXT or character.isascii():
        return _TEXT.get(character, character)
    if script := _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        return f"\\{script}{{{escape(unicodedata.normalize('NFKC', character))}}}"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (letter.isascii() and set(marks) <= _ACCENTS.keys()):
        return character
    for mark in marks:
        letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
    return letter
