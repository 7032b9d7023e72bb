"""A script, a notebook and joblib's workers each find their results in a second run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PIPELINE = Path(__file__).with_name("pipeline.py").read_text()
# IPython compiles each statement by itself, as it does those of a notebook's cells.
RUNNERS = {
    "script": ["app.py"],
    "module": ["-c", "import app; app.main()"],
    "notebook": ["-m", "IPython", "--quick", "--no-banner", "app.ipy"],
}


def run(project, runner, source, workers, hash_seed):
    """Gives the names of the functions that ran, and what the program printed."""
    for name in ("app.py", "app.ipy"):
        (project / name).write_text(source)
    (log := project / "runs.log").write_text("")
    settings = {"WORKERS": workers, "PYTHONHASHSEED": hash_seed, "IPYTHONDIR": str(project)}
    command = [sys.executable, "-B", *RUNNERS[runner]]
    output = subprocess.check_output(command, cwd=project, env=os.environ | settings, text=True)
    return set(log.read_text().split()), output.splitlines()[-1]


@pytest.mark.parametrize(
    ("runner", "workers"), [("module", "1"), ("script", "2"), ("notebook", "1"), ("notebook", "2")]
)
def test_only_an_edit_makes_a_second_run_compute(tmp_path, runner, workers):
    (project := tmp_path / "project").mkdir()
    assert run(project, runner, PIPELINE, workers, "1") == ({"load", "score", "tell"}, "[2, 6]")
    moved = shutil.move(project, tmp_path / "moved")
    noted = "# A comment.\n" + PIPELINE.replace("A docstring.", "Another.")
    assert run(moved, runner, noted, workers, "2") == (set(), "[2, 6]")
    edited = PIPELINE.replace("FACTOR = 2", "FACTOR = 3")
    assert run(moved, runner, edited, workers, "3") == ({"score", "tell"}, "[3, 9]")


NAMESAKES = """
import collections, dataclasses, enum, functools, joblib

@cache.memoize
def serial(argument):
    return cache.incr("runs")

def made(k):
    class Holder:
        held = [k]

    @dataclasses.dataclass
    class Record:
        def get(self):
            return k

    class Derived((int, str)[k]): ...

    row = collections.namedtuple("Row", ["a b", "b a"][k])
    wrapper = functools.wraps(made)(lambda: k)
    return [Holder, Record(), Derived, row(1, 2), enum.Enum("Level", {"LOW": k}).LOW, wrapper]

arguments = made(0) + made(1)
for k in (0, 1):
    class Again:
        def get(self, k=k): ...

    def again(k=k): ...

    arguments += [Again(), again]

theirs = joblib.Parallel(2)(map(joblib.delayed(serial), arguments))
for ours, argument in zip(map(serial, arguments), arguments):
    assert ours not in theirs or arguments[theirs.index(ours)] is argument
print(len(set(theirs)), len(set(map(serial, arguments))))
"""


SHARED_WITH_A_WORKER = """
import dataclasses, joblib

@dataclasses.dataclass
class Job:
    n: int

work = cache.memoize(name="work")(lambda job: cache.incr("runs"))
print(*joblib.Parallel(2)([joblib.delayed(work)(Job(1))]), work(Job(1)))
"""


def test_a_scripts_dataclass_has_the_same_key_in_joblibs_workers(run):
    assert run(SHARED_WITH_A_WORKER) == "1 1"


def test_definitions_of_one_name_have_different_keys_in_joblibs_workers(run):
    assert run(NAMESAKES) == "16 16"
