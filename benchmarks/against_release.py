"""Whether a job got slower: this code and an earlier commit's, taking turns. MODEL COMMIT JOB STEPS ENGINE…"""

import shutil
import sys
import tempfile
from pathlib import Path

from huggingface_hub import snapshot_download

from benchmarks.measure import Stepper
from benchmarks.step_speed import spread
from lmrl.models.source import loadable
from tests.releases import unpack


def folder_of(model: str) -> Path:
    """Both commits read the same files, from different working directories."""
    source = loadable(model)
    if not Path(source).is_dir():
        source = snapshot_download(source, allow_patterns=["*.json", "*.jinja", "*.txt", "*.safetensors"])
    return Path(source).absolute()


def main(model: str, commit: str, job: str, steps: str, *engines: str) -> None:
    """The earlier commit runs the first engine. Responses differ, so the ratios are of the time for a token."""
    with tempfile.TemporaryDirectory() as scratch:
        release = unpack(commit, Path(scratch))
        shutil.copytree(Path(__file__).parent, release / "benchmarks", dirs_exist_ok=True)
        common = ("benchmarks.time_lmrl", folder_of(model), job, steps)
        trainers = {f"{commit} {engines[0]}": (earlier := Stepper(*common, engines[0], folder=release))}
        trainers |= {f"now {engine}": Stepper(*common, engine) for engine in engines}
        for _ in range(int(steps)):
            for name, trainer in trainers.items():
                print(name, {key: round(value, 1) for key, value in trainer.step().items()}, flush=True)
        for trainer in trainers.values():
            trainer.close()
    for name, trainer in list(trainers.items())[1:]:
        for key in ("seconds", "seconds_sample", "seconds_learn"):
            then, now = ([row[key] / row["response_tokens_mean"] for row in each.rows] for each in (earlier, trainer))
            print(f"{name}, {key}: {spread([a / b for a, b in zip(then, now, strict=True)], 2)} times as fast")


if __name__ == "__main__":
    main(*sys.argv[1:])
