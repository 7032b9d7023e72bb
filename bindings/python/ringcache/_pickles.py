"""When a pickle may be loaded. Loading one runs whatever code its writer chose."""

import os
import pickle
import stat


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

    def check_load(self, path: str, owner: int, mode: int) -> None:
        """`owner` and `mode` must be those of the open file, since its path may lead to another."""
        if not self.allow_pickle:
            raise UntrustedPickleError(f"{path} holds a pickle, and `allow_pickle` is false")
        if cause := self.distrust(owner, mode):
            raise UntrustedPickleError(
                f"{path} holds a pickle, which was not loaded because the file {cause}; "
                "if you trust all who can write to it, pass `trust_file=True`"
            )

    def distrust(self, owner: int, mode: int) -> str | None:
        if self.trust_file:
            return None
        if owner not in (0, os.geteuid()):
            return f"belongs to another user ({owner})"
        # With an access list, the group's bits are the most that it grants anyone.
        if mode & (stat.S_IWGRP | stat.S_IWOTH):
            return f"can be written by other users (its mode is {stat.S_IMODE(mode):o})"
        return None
