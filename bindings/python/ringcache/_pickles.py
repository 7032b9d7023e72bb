"""When a pickle may be loaded. Loading one runs whatever code its writer chose."""

import os
import pickle
import stat
from typing import TypeAlias

# A file's owner and mode, and whether an access list lets others write to it.
Rights: TypeAlias = tuple[int, int, bool]


class UntrustedPickleError(pickle.UnpicklingError):
    """A pickle was not loaded, since someone else could have written it or pickle is turned off."""


class PicklePolicy:
    def __init__(self, allow_pickle: bool, trust_file: bool) -> None:
        self.allow_pickle, self.trust_file = allow_pickle, trust_file
        # The string "False" from a configuration file would otherwise count as true.
        for name, value in vars(self).items():
            if value not in (True, False):
                raise TypeError(f"`{name}` must be True or False, not {value!r}")

    def check_dump(self, value: object) -> None:
        if not self.allow_pickle:
            raise TypeError(
                f"this {type(value).__qualname__} could be stored only as a pickle, and "
                "`allow_pickle` is false; convert it, or list its classes in `types`"
            )

    def check_load(self, path: str, rights: Rights) -> None:
        """The rights must be those of the open file, since its path may lead to another."""
        if not self.allow_pickle:
            raise UntrustedPickleError(f"{path} holds a pickle, and `allow_pickle` is false")
        if cause := self.distrust(rights):
            raise UntrustedPickleError(
                f"{path} holds a pickle, which was not loaded because the file {cause}; "
                "if you trust all who can write to it, pass `trust_file=True`"
            )

    def distrust(self, rights: Rights) -> str | None:
        owner, mode, is_writable_by_list = rights
        if self.trust_file:
            return None
        if owner not in (0, os.geteuid()):
            return f"belongs to another user ({owner})"
        if mode & (stat.S_IWGRP | stat.S_IWOTH):
            return f"can be written by other users (its mode is {mode:o})"
        return "has an access list that lets someone write" if is_writable_by_list else None
