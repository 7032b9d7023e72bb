"""Lists the C interface for compare.py: list_c.py HEADER SHARED_LIBRARY

It relies on the regular form in which cbindgen writes a header, and refuses any other. The numbers
come from the C compiler, through a program that prints them.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def declarations(header: str) -> Iterator[str]:
    """Each declaration at the top level, on one line."""
    header = re.sub(r"/\*.*?\*/|//[^\n]*", "", header, flags=re.DOTALL)
    header = re.sub(r"#ifdef __cplusplus.*?#endif", "", header, flags=re.DOTALL)
    header = re.sub(r"^#.*", "", header, flags=re.MULTILINE)
    for declaration in re.findall(r"((?:[^;{]|\{[^}]*\})+);", header):
        yield " ".join(declaration.split())


def facts(header: str) -> Iterator[tuple[str, str | None]]:
    """Each fact's text, and a C expression for the number that ends it, if one does."""
    for name in re.findall(r"^#define (\w+) \S", header, flags=re.MULTILINE):
        yield f"{name} is", name
    for declaration in declarations(header):
        if block := re.fullmatch(r"typedef (enum|struct) \w+ \{(.*)\} (\w+)", declaration):
            kind, body, name = block.groups()
            yield f"{kind} {name} has size", f"sizeof({name})"
            yield f"{kind} {name} has alignment", f"_Alignof({name})"
            yield from (constants if kind == "enum" else fields)(name, body)
        elif "{" in declaration:
            sys.exit(f"cannot list this declaration: {declaration}")
        else:
            # No caller depends on a parameter's name.
            yield re.sub(r"(?:(?<=\w) |(?<=\*))\w+(?=,|\)$)", "", declaration), None


def constants(enum: str, body: str) -> Iterator[tuple[str, str]]:
    for name in re.findall(r"(?:^|,) (\w+)", body):
        yield f"enum {enum}: {name} is", name


def fields(struct: str, body: str) -> Iterator[tuple[str, str]]:
    for field, name in re.findall(r" ([^;]*?(\w+)(?:\[\w+\])?);", body):
        # New fields are cut from this one. The struct's size keeps them inside it.
        if name != "reserved":
            yield f"struct {struct}: {field} is at", f"offsetof({struct}, {name})"


def measure(header: Path) -> str:
    statements = [
        f'printf("{text} %lld\\n", (long long)({number}));' if number else f'puts("{text}");'
        for text, number in facts(header.read_text())
    ]
    with tempfile.TemporaryDirectory() as directory:
        source, program = Path(directory, "facts.c"), Path(directory, "facts")
        source.write_text("\n".join(["#include <stdio.h>", "int main(void) {", *statements, "}"]))
        output_of("cc", "-include", header, source, "-o", program)
        return output_of(program)


def main() -> None:
    header, library = map(Path, sys.argv[1:])
    print(measure(header), end="")
    (soname,) = re.findall(r"SONAME\s+(\S+)", output_of("objdump", "--private-headers", library))
    print("the library is called", soname)
    for line in output_of("nm", "--dynamic", "--defined-only", library).splitlines():
        print("the library exports", line.split()[-1])


if __name__ == "__main__":
    main()
