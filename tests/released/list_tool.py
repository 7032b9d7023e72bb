"""Lists the tool's commands and their arguments for compare.py: list_tool.py TOOL

It reads the help, and leaves out the prose, which is free to change.
"""

import re
import subprocess
import sys
from collections.abc import Iterator

# An argument starts near the margin, and its description goes on further in.
ARGUMENT = re.compile(r"^ {2,6}([-<\[]\S*(?: \S+)*)(.*(?:\n(?: {7,}.*)?$)*)", re.MULTILINE)


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def of_usage(owner: str, usage: str) -> Iterator[str]:
    usage, choices = re.subn(r"<\S+( <\w+>)?(\|--\S+?( <\w+>)?)+>", "", usage)
    for number in range(1, choices + 1):
        yield f"{owner} requires a choice from group {number}"
    for word in re.findall(r"(?<= )(--[\w-]+(?: <\S+>)?|--|<\w+>)", usage):
        yield f"{owner} requires {word.split()[0]}"


def of_value(owner: str, description: str) -> Iterator[str]:
    text = " ".join(description.split())
    # A default of several words is prose, such as "until it is evicted".
    for default in re.findall(r"\[default: (\S+)\]", text):
        yield f"{owner} defaults to {default}"
    values = re.findall(r"^ +- (\S+?):?(?: |$)", description, flags=re.MULTILINE)
    for listed in re.findall(r"\[possible values: (.*?)\]", text):
        values += listed.split(", ")
    for value in values:
        yield f"{owner} may be {value}"


def of_arguments(owner: str, page: str) -> Iterator[str]:
    position = 0
    for heading, description in ARGUMENT.findall(page):
        if heading.startswith("-"):
            spellings = re.findall(r"(?:^|, )(-[\w-]+)", heading)
            name = f"{owner} {spellings[-1]}"
            yield f"{name} takes {heading.count('<')} values"
            yield from (f"{name} is spelled {spelling}" for spelling in spellings)
        else:
            position += 1
            name = f"{owner} argument {position}"
            yield f"{name} is {heading.strip('<>[].')}"
            if heading.endswith("..."):
                yield f"{name} may be repeated"
        yield from of_value(name, description)


def of_command(tool: str, words: list[str]) -> Iterator[str]:
    owner, page = " ".join(["ringcache", *words]), output_of(tool, *words, "--help")
    (usage,) = re.findall(r"^Usage:.*", page, flags=re.MULTILINE)
    yield owner
    yield from of_usage(owner, usage)
    yield from of_arguments(owner, page)
    for section in re.findall(r"^Commands:\n((?: .*\n)+)", page, flags=re.MULTILINE):
        for word in re.findall(r"^  (\S+)", section, flags=re.MULTILINE):
            yield from [f"{owner} help"] if word == "help" else of_command(tool, [*words, word])


def repeatable_flags(tool: str) -> Iterator[str]:
    """The help does not mark these, but the completions for zsh do, with a star."""
    script = output_of(tool, "completions", "zsh")
    for command, flags in re.findall(r"\((\S+)\)\n_arguments.*\n((?:'.*\n)+)", script):
        for flag in re.findall(r"^'(?:\(.*?\))?\*(--[\w-]+)", flags, flags=re.MULTILINE):
            yield f"ringcache {command} {flag} may be repeated"


if __name__ == "__main__":
    (program,) = sys.argv[1:]
    print(*of_command(program, []), *repeatable_flags(program), sep="\n")
