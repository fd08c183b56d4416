"""Four kinds of text on which language models are scored, none of which calibrates them."""

import sysconfig
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from workloads import sst2_rows

KINDS = ("encyclopedia", "reviews", "code", "chats")
_MODULES = ("argparse", "calendar", "difflib", "fractions", "heapq", "shutil", "smtplib", "zipapp")
_ANSWER_TOKENS = 160
_QUESTIONS = (
    "Why does bread rise, and what goes wrong when it stays flat?",
    "Write a short email to my landlord about a heater that has stopped working.",
    "I have three days in Lisbon and little money. What should I see?",
    "Write a Python function that merges two sorted lists, and explain it.",
    "A train covers 210 km in 1 hour and 45 minutes. What is its speed? Show the steps.",
    "Tell me a bedtime story about a lighthouse keeper and a seal.",
    "What were the main causes of the French Revolution?",
    "My knee hurts after running. What can I change in my training?",
    "Compare renting and buying a home for someone who moves every few years.",
    "Explain to a child of eight why the moon changes its shape.",
    "Give me a recipe for dinner with lentils, carrots and one lemon.",
    "How do I undo my last commit in git without losing the changes?",
    "Write a poem about the first cold morning of autumn.",
    "I froze in a job interview today and feel awful. Any advice?",
    "What is the difference between a virus and a bacterium?",
    "Suggest five names for a bicycle repair shop, with a slogan for each.",
    "Rewrite this more politely: your report is late again and full of mistakes.",
    "How does compound interest work? Give an example with numbers.",
    "What should I know before adopting an older cat?",
    "Write an SQL query for the ten customers who spent most last year.",
    "Summarize the plot of Hamlet in one paragraph.",
    "Is it ever right to tell a lie? Argue both sides.",
    "Make a plan for learning Spanish in twenty minutes a day.",
    "Why is my laptop slow, and how can I find the cause?",
)
"""A language model wrote these for the benchmark."""


def windows_of(model: Any, tokenizer: Any, data_dir: Path, length: int) -> dict[str, Tensor]:
    """Return all windows of `length` tokens of each kind.

    The texts are WikiText-2's test split, SST-2's development sentences, modules of Python's
    standard library, and the dense chat `model`'s greedy answers to the questions above.
    """
    library = Path(sysconfig.get_path("stdlib"))
    texts = (
        (data_dir / "wikitext2" / "test.txt").read_text(encoding="utf-8"),
        " ".join(row[1].strip() for row in sst2_rows(data_dir, "dev.tsv")),
        "".join((library / f"{name}.py").read_text(encoding="utf-8") for name in _MODULES),
        _chats(model, tokenizer),
    )
    tokens = (tokenizer.encode(text, add_special_tokens=False, verbose=False) for text in texts)
    cut = (torch.tensor(each).unfold(0, length, length) for each in tokens)
    return dict(zip(KINDS, cut, strict=True))


def _chats(model: Any, tokenizer: Any) -> str:
    turns = [[{"role": "user", "content": question}] for question in _QUESTIONS]
    tokenizer.padding_side = "left"
    options = {"add_generation_prompt": True, "padding": True, "return_tensors": "pt"}
    prompts = tokenizer.apply_chat_template(turns, **options)
    written = model.generate(**prompts, do_sample=False, max_new_tokens=_ANSWER_TOKENS)
    answers = written[:, prompts["input_ids"].shape[1] :]
    for chat, answer in zip(turns, answers, strict=True):
        chat += [{"role": "assistant", "content": tokenizer.decode(answer, True)}]
    return "".join(tokenizer.apply_chat_template(turns, tokenize=False))
