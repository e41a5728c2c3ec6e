"""Tells whether the changelog names the item that a line of the public API is about.

Only what has been written since the release counts, under a heading "Upgrading", in backticks. An item
goes by its name without its crate and modules: `isolate`, `Pool::call`, `impl Send for Pool`, or a
feature's. The name of a type that is gone also stands for its methods and impls.
"""

import re

OUR_PATH = re.compile(r"\bmulti_\w+(?:::\w+)+(?:\.\w+)?")


def upgrade_steps(changelog: str) -> set[str]:
    """The paragraphs, list items and table rows under each heading "Upgrading"."""
    sections = re.split(r"^#+ ", changelog, flags=re.MULTILINE)
    steps = "\n\n".join(section for section in sections if section.startswith("Upgrading"))
    return {" ".join(step.split()) for step in re.split(r"\n(?=[\n|]|- )", steps)}


def named_since(released: str, today: str) -> set[str]:
    """The names in the upgrade steps that `today` has and `released` lacks.

    >>> old = "## Upgrading\\n\\n- `Old` is gone.\\n"
    >>> new = "## New\\n\\n- `Fresh`\\n\\n" + old + "- `Pool::call()` and `Wrap<T>`\\n  and `m!`.\\n"
    >>> sorted(named_since(old, new))
    ['Pool::call', 'Wrap', 'm']
    """
    steps = upgrade_steps(today) - upgrade_steps(released)
    spans = (span for step in steps for span in re.findall(r"`([^`]+)`", step))
    return {short(re.sub(r"[<(!].*", "", span)) for span in spans}


def short(path: str) -> str:
    """A path without its crate and modules.

    >>> [short(it) for it in ("multi_core::backend::Roll::admit", "multi_proc::init", "a-feature")]
    ['Roll::admit', 'init', 'a-feature']
    """
    return re.sub(r"^(?:[a-z_0-9]+::)+", "", path)


def without_generics(text: str) -> str:
    text = text.replace("->", "")
    while (shorter := re.sub(r"<[^<>]*>", "", text)) != text:
        text = shorter
    return text


def item_of(line: str) -> str:
    """The name that the changelog must have.

    >>> item_of("multi_proc has the feature backtrace")
    'backtrace'
    >>> item_of("impl<T> multi_proc::Call<T> where T: core::marker::Send | wait: fn(self: Self)")
    'Call::wait'
    >>> item_of("impl<T> core::marker::Send for multi_proc::Call<T>")
    'impl Send for Call'
    >>> item_of("multi_proc::isolate: fn(multi_core::Context)")
    'isolate'
    """
    if feature := re.search(r"(?: has the|'s) feature (\S+)", line):
        return feature[1]
    if not re.match(r"impl\b", line):
        path = OUR_PATH.search(line)
        return short(path[0]) if path else line
    head, _, member = line.partition(" | ")
    trait, _, subject = without_generics(head).split(" where ")[0].removeprefix("impl ").rpartition(" for ")
    subject = subject.split("::")[-1]
    if trait:
        return f"impl {short(trait)} for {subject}"
    return f"{subject}::{re.split(r'[: ]', member)[0]}"


def explains(named: set[str], gone: set[str], line: str) -> bool:
    """Whether a `line` that no longer holds has its upgrade step. `gone` has the paths that are.

    >>> call = "impl multi_proc::Pool | call: fn()"
    >>> [explains({"Pool::call"}, set(), call), explains({"Pool"}, {"multi_proc::Pool"}, call)]
    [True, True]
    >>> [explains({"Pool"}, set(), call), explains({"call"}, {"multi_proc::Pool"}, call)]
    [False, False]
    """
    paths = OUR_PATH.findall(line.partition(" | ")[0])
    subjects = paths if re.match(r"impl\b", line) else paths[:1]
    return item_of(line) in named or any(
        re.match(rf"{re.escape(owner)}\b", path) for owner in gone if short(owner) in named for path in subjects
    )


def is_unreleased(manual: str, line: str) -> bool:
    """Whether `line` is about an item of `multi_core::backend` that the `manual` does not show.

    >>> manual = "Implement `Engine`."
    >>> lines = ["struct multi_core::backend::Evidence", "impl multi_core::backend::Evidence | new: fn()"]
    >>> [is_unreleased(manual, line) for line in lines]
    [True, True]
    >>> is_unreleased(manual, "multi_core::backend::Engine::block: fn(multi_core::backend::Want)")
    False
    >>> is_unreleased(manual, "multi_core::catch: fn() -> multi_core::backend::Failure")
    False
    """
    name = item_of(line).split(" for ")[-1].split("::")[0].split(".")[0]
    in_backend = re.search(rf"\bmulti_core::backend::{re.escape(name)}\b", line)
    return bool(in_backend) and not re.search(rf"\b{re.escape(name)}\b", manual)
