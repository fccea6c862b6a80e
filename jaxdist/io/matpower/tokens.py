"""Tokens of the MATLAB that case files use."""

import re
from typing import NamedTuple

from jaxdist import limits
from jaxdist.errors import JaxdistError

_NUMBER = r"(?:\d++(?:\.(?!\.\.|[*/^'])\d*+)?+|\.\d++)(?:[eE][+-]?\d++)?+"
# Most of a case is rows of plain numbers. Taking each as one token keeps large files quick.
_ROW = re.compile(rf"[ \t]*+((?:[+-]?{_NUMBER}(?:[ \t]++|(?=[;\n])))++);?[ \t]*+(?:%.*)?\n", re.A)
_TOKEN = re.compile(
    rf"""(?P<space>[ \t\f]++|\.\.\..*\n)
      | (?P<comment>[%\#].*)
      | (?P<number>{_NUMBER}(?![\w]|\.\d))
      | (?P<name>[A-Za-z]\w*+)
      | (?P<symbol>\.[*/^']|[=~<>]=|[-+*/^=(),;:\[\]{{}}.'"\n~<>@&|\\!])""",
    re.X | re.A,
)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_BLOCK_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$")


class Token(NamedTuple):
    kind: str  # number, name, string, symbol, row or end
    text: str
    line: int
    spaced: bool  # white space comes before it


def tokenize(text: str) -> list[Token]:
    """The tokens without comments or white space. The last has the kind "end"."""
    text = _without_block_comments(text) + "\n"
    tokens: list[Token] = []
    open_brackets: list[Token] = []
    at, line, spaced = 0, 1, False
    while at < len(text):
        inside = open_brackets[-1].text if open_brackets else ""
        last = tokens[-1] if tokens else Token("symbol", "\n", 0, False)
        fresh_row = inside == "[" and (last.kind == "row" or last[:2] == ("symbol", "\n"))
        if fresh_row and (row := _ROW.match(text, at)):
            tokens.append(Token("row", row[1], line, True))
            at, line = row.end(), line + 1
            continue
        match = _TOKEN.match(text, at)
        if match is None:
            raise JaxdistError(
                f"line {line}: cannot read {text[at : at + 12].partition(' ')[0]!r}."
            )
        kind, word = match.lastgroup or "", match[0]
        follows_value = last.kind in ("name", "number") or last.text in (")", "]", "}", "'")
        if word == '"' or (word == "'" and not (follows_value and not spaced)):
            match = _STRING.match(text, at)
            if match is None:
                raise JaxdistError(f"line {line}: a string is not closed.")
            kind, word = "string", match[0]
        if kind not in ("space", "comment"):
            tokens.append(Token(kind, word, line, spaced))
            _match_brackets(open_brackets, tokens[-1])
        at, line, spaced = match.end(), line + word.count("\n"), kind == "space"
    if open_brackets:
        bracket = open_brackets[-1]
        raise JaxdistError(f"line {bracket.line}: {bracket.text} is never closed.")
    return [*tokens, Token("end", "", line, False)]


def _match_brackets(open_brackets: list[Token], token: Token) -> None:
    if token.text in ("(", "[", "{"):
        open_brackets.append(token)
        if len(open_brackets) > limits.EXPRESSION_DEPTH:
            raise JaxdistError(
                f"line {token.line}: brackets nest deeper than {limits.EXPRESSION_DEPTH}."
            )
    elif token.text in (")", "]", "}"):
        opener = open_brackets.pop().text if open_brackets else ""
        if opener + token.text not in ("()", "[]", "{}"):
            raise JaxdistError(f"line {token.line}: {token.text} closes nothing.")


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    kept, depth = [], 0
    for line in text.split("\n"):
        mark = _BLOCK_MARK.match(line)
        depth += bool(mark and mark[1] == "{")
        kept.append("" if depth else line)
        depth -= bool(depth and mark and mark[1] == "}")
    return "\n".join(kept)
