"""The conversations in a table: lists of turns, or instructions with their answers."""

import ast
import json
from contextlib import suppress
from typing import Any

from wlra_compress.cli.readers.texts import Row, Text
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.recipe.tabular.columns import Columns

Turn = dict[str, Any]

_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_PROMPTS = ("instruction", "prompt", "question")
_CONTEXTS = ("input", "context")
_ANSWERS = ("output", "response", "completion", "answer", "chosen")


def read_chats(source: Columns, named: list[str], tokenizer: Any, pairs: bool) -> Text | None:
    """Write each conversation as the model would be given it, if the table holds conversations.

    They are in the columns that are `named`, if any. With `pairs`, a prompt and its answer are one.
    """
    columns = [source.named(name, "text_columns") for name in named] or source.every
    by_name = {column.name.lower(): column for column in reversed(columns)}
    prompt, context, answer, system = (
        next((by_name[name] for name in names if name in by_name), None)
        for names in (_PROMPTS, _CONTEXTS, _ANSWERS, ("system",))
    )
    lists = [c for c in columns if c.filled and _turns(c.filled[0]) is not None]
    whole = [column for column in lists if column is not prompt]
    if prompt in lists and answer in lists and "messages" not in by_name:
        taken = [column for column in (prompt, answer) if column]
    elif lists:
        taken = [c for c in lists if c.name.lower() == "messages"] or (whole or lists)[:1]
    elif pairs and prompt and answer:
        taken = [column for column in (system, prompt, context, answer) if column]
    else:
        return None
    roles = {id(system): "system", id(answer): "assistant"}
    rows = []
    for place, line in enumerate(source.lines):
        turns: list[Turn] = []
        for column in (column for column in taken if column.cells[place]):
            cell, role = column.cells[place], roles.get(id(column), "user")
            if lists:
                turns += _turns(cell) or []
            elif turns and turns[-1]["role"] == role:
                turns[-1]["content"] += f"\n\n{cell}"
            else:
                turns.append({"role": role, "content": cell})
        if not turns:
            raise Error(f"Line {line} of {source.path} has no conversation. Mend or remove it.")
        rows.append(Row(line, (_written(turns, tokenizer, f"Line {line} of {source.path}"),)))
    how = "the tokenizer's chat template"
    if not tokenizer.chat_template:
        how = "a line for each turn, since the tokenizer has no chat template"
    names = ", ".join(repr(column.name) for column in taken)
    notes = [f"{len(rows):,} conversations from {names}, written with {how}."]
    return Text(
        rows, ("" if tokenizer.chat_template else "\n").join(r.texts[0] for r in rows), notes
    )


def _turns(cell: str) -> list[Turn] | None:
    """Read a cell in JSON, or as Python prints it, which is how pandas writes a list to a CSV."""
    for parse in (json.loads, ast.literal_eval) if cell.startswith("[") else ():
        with suppress(ValueError, SyntaxError, KeyError, TypeError, AttributeError, RecursionError):
            return [_turn(item) for item in parse(cell)] or None
    return None


def _turn(item: dict[str, Any]) -> Turn:
    role = item["role"] if "role" in item else item["from"]
    content = next((item[key] for key in ("content", "value", "text") if item.get(key)), "")
    if isinstance(content, list):
        content = "".join(part.get("text") or "" for part in content)
    calls = {"tool_calls": item["tool_calls"]} if item.get("tool_calls") else {}
    return {"role": _ROLES.get(role.lower(), role.lower()), "content": content} | calls


def _written(turns: list[Turn], tokenizer: Any, where: str) -> str:
    if not tokenizer.chat_template:
        return "\n".join(turn["content"] for turn in turns)
    with wrap_errors(f"{where} does not fit the chat template", "Mend or remove that line."):
        return tokenizer.apply_chat_template(turns, tokenize=False)
