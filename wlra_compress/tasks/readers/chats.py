"""The conversations in a table: lists of turns, or instructions with their answers."""

import ast
import json
from contextlib import suppress
from typing import Any

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.readers.texts import Row, Text
from wlra_compress.tasks.tabular.column import Column
from wlra_compress.tasks.tabular.columns import Columns

Turn = dict[str, Any]

_FIX = 'Give each turn as {"role": ..., "content": ...}, or name a column with `text_columns=NAME`.'
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_SPEAKERS = ("role", "from", "speaker", "author")
_CONTENTS = ("content", "value", "text", "message", "parts")
_PROMPTS = ("instruction", "prompt", "question", "query", "input")
_CONTEXTS = ("input", "context")
_ANSWERS = ("output", "response", "completion", "answer", "chosen")


def read_chats(source: Columns, named: list[str], tokenizer: Any, pairs: bool) -> Text | None:
    """Write each conversation as the model would be given it, if the table holds conversations.

    They are in the columns that are `named`, if any. With `pairs`, a prompt and its answer are one.
    """
    columns = [source.named(name, "text_columns") for name in named] or source.every
    if not (roles := _columns_of_turns(columns, pairs)):
        return None
    rows = []
    for line, *cells in zip(source.lines, *(column for column, _ in roles), strict=True):
        where, turns = f"Line {line} of {source.path}", list[Turn]()
        for cell, (_, role) in zip(cells, roles, strict=True):
            if listed := _turns(cell):
                turns += listed
            elif _list_in(cell):
                raise Error(f"{where} has turns of an unknown kind. {_FIX}")
            elif cell == "[]":
                continue
            elif cell and turns and turns[-1]["role"] == role:
                turns[-1]["content"] += f"\n\n{cell}"
            elif cell:
                turns.append({"role": role, "content": cell})
        if any(turn["content"] for turn in turns):
            rows.append(Row(line, (_written(turns, tokenizer, where),)))
    if not rows:
        raise Error(f"{source.path} has no conversation. {_FIX}")
    how, between = "the tokenizer's chat template", ""
    if not tokenizer.chat_template:
        how, between = "a line for each turn, since the tokenizer has no chat template", "\n"
    names = ", ".join(repr(column.name) for column, _ in roles)
    notes = [f"{len(rows):,} conversations from {names}, written with {how}."]
    return Text(rows, between.join(row.texts[0] for row in rows), notes)


def _columns_of_turns(columns: list[Column], pairs: bool) -> list[tuple[Column, str]]:
    """List the columns that make up a conversation, with the role of any plain text in each."""
    by_name = {column.name.lower(): column for column in reversed(columns) if column.filled}
    prompt, context, answer, system = (
        next((by_name[name] for name in names if name in by_name), None)
        for names in (_PROMPTS, _CONTEXTS, _ANSWERS, ("system",))
    )
    lists = [column for column in reversed(by_name.values()) if _first_turns(column)]
    parts = [(system, "system"), (prompt, "user"), (context, "user"), (answer, "assistant")]
    if whole := [column for column in lists if column is not prompt and column is not answer]:
        first = next((column for column in whole if column.name.lower() == "messages"), whole[0])
        return [(first, "user")]
    if prompt and answer and (pairs or lists):
        if answer in lists and _first_turns(answer)[0]["role"] != "assistant":
            # As in data of preferences, the answer repeats the prompt.
            return [(answer, "assistant")]
        return [*{id(column): (column, role) for column, role in parts if column}.values()]
    return [(column, "user") for column in lists[:1]]


def check_plain_text(text: Text) -> None:
    """Refuse lists that are no conversations, whose brackets and keys would pass for text."""
    for column in text.taken:
        if all(map(_list_in, column.filled)):
            raise Error(f"The column {column.name!r} holds lists, and no text. {_FIX}")


def _list_in(cell: str) -> list[Any]:
    """Read a cell in JSON, or as Python prints it, which is how pandas writes a list to a CSV."""
    for parse in (json.loads, ast.literal_eval) if cell.startswith("[") else ():
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return found if isinstance(found := parse(cell), list) else []
    return []


def _turns(cell: str) -> list[Turn]:
    with suppress(KeyError, TypeError, AttributeError, StopIteration):
        return [_turn(item) for item in _list_in(cell)]
    return []


def _first_turns(column: Column) -> list[Turn]:
    return _turns(next((cell for cell in column.filled if cell != "[]"), ""))


def _turn(item: dict[str, Any]) -> Turn:
    role = next(item[key] for key in _SPEAKERS if key in item).lower()
    calls = {"tool_calls": item["tool_calls"]} if item.get("tool_calls") else {}
    content = (
        ""
        if calls and "content" not in item
        else next(item[k] or "" for k in _CONTENTS if k in item)
    )
    if isinstance(content, list):
        content = "".join(p if isinstance(p, str) else p.get("text") or "" for p in content)
    return {"role": _ROLES.get(role, role), "content": content} | calls


def _written(turns: list[Turn], tokenizer: Any, where: str) -> str:
    if not tokenizer.chat_template:
        return "\n".join(turn["content"] for turn in turns)
    with wrap_errors(f"{where} does not fit the chat template", "Mend or remove that line."):
        return tokenizer.apply_chat_template(turns, tokenize=False)
