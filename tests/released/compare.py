"""Fails if an interface has lost or changed anything: compare.py RELEASED_LISTING PRESENT_LISTING

A listing has one fact about an interface on each line, and the `list_*` programs write them. Most
facts are things that a program may use, so the present listing must have all that were released.
A line `OWNER requires THING` is something that a program must supply, such as an argument with no
default. Those may go, but a released owner must not get a new one.
"""

import sys
from pathlib import Path

REQUIRES = " requires "
# The release's help said this, but `run` waited with no limit, as it still does.
NEVER_TRUE = {"ringcache run --timeout defaults to 30s"}


def breaks(released: set[str], present: set[str]) -> list[str]:
    lost = [line for line in released - present - NEVER_TRUE if REQUIRES not in line]
    demanded = [line for line in present - released if line.partition(REQUIRES)[0] in released]
    return sorted([f"lost or changed: {it}" for it in lost] + [f"new: {it}" for it in demanded])


def main() -> None:
    released_path, present_path = map(Path, sys.argv[1:])
    released = set(released_path.read_text().splitlines())
    present = set(present_path.read_text().splitlines())
    if not released:
        sys.exit(f"{released_path} is empty, so it would hold nothing in place")
    if found := breaks(released, present):
        advice = f"programs written against the release would break; see {present_path}"
        sys.exit("\n".join([*found, advice]))
    added = len(present - released)
    print(f"{present_path.stem}: {len(released)} released facts hold, and {added} are new")


if __name__ == "__main__":
    main()
