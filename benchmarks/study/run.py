"""Trains the supervised start, then every arm on every seed: FOLDER [pilot]. Finished runs are not run again."""

import itertools
import json
import multiprocessing
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import lmrl
from benchmarks.small_models import save_untrained_model
from benchmarks.study import protocol, task
from lmrl import learners
from lmrl.concurrency.workers import core_count
from lmrl.files import jsonl
from lmrl.training.supervised import SupervisedConfig, fine_tune

_KEPT = ("reward_mean", "kl", "entropy", "response_tokens_mean", "optimizer_steps", "seconds")


def supervised_start(folder: Path) -> Path:
    start = folder / "start"
    if not start.exists():
        save_untrained_model(folder / "untrained", task.WORDS)
        rng, walks = np.random.default_rng(0), task.walks(held_out=False)
        drawn = [walks[n] for n in rng.integers(len(walks), size=protocol.SFT_STEPS * protocol.SFT_BATCH)]
        config = SupervisedConfig().language_model(folder / "untrained", precision="float32")
        config.training(
            lr=protocol.SFT_LR, prompts_per_batch=protocol.SFT_BATCH, fast_paths=False, micro_batch_tokens=4096
        )
        fine_tune(config, [(task.prompt_for(w), task.demonstration(w, rng)) for w in drawn], 1, None, start)
    return start


def path_of(folder: Path, arm: str, lr: float, seed: int) -> Path:
    return folder / "arms" / arm / f"lr_{lr:g}_seed_{seed}.json"


def run_one(folder: Path, name: str, lr: float, seed: int) -> None:
    arm = protocol.ARMS[name]
    held_out = {"env_config": {"held_out": True}, "problems": protocol.EVAL_PROBLEMS, "samples": protocol.EVAL_SAMPLES}
    lmrl.init(verbose=False)
    algorithm = (
        getattr(learners, arm.algorithm)
        .get_default_config()
        .environment(task.Walks)
        .language_model(folder / "start", precision="float32")
        .env_runners(engine="transformers", group_size=protocol.GROUP, temperature=protocol.TEMPERATURE)
        .env_runners(max_response_tokens=protocol.MAX_RESPONSE_TOKENS, max_concurrent_responses=2048)
        # One loss scaling and no clipping, so that the arms differ only in their advantages and updates.
        .training(lr=lr, prompts_per_batch=protocol.PROMPTS, loss_scaling="token_mean", grad_clip=None)
        .training(micro_batch_tokens=4096, **arm.settings)
        .reporting(kl_interval=1, log_groups=2)
        .evaluation(sets={"held_out": held_out})
        .resources(cpu_threads=1)
        .fault_tolerance(env_timeout_s=None)
        .debugging(seed=seed)
        .build_algo()
    )
    result = {"before": algorithm.evaluate()["held_out"]} if name == "OPO" else {}  # The same for every arm.
    rows = [algorithm.train() for _ in range(arm.iterations)]
    result |= {"after": algorithm.evaluate()["held_out"], "curves": {key: [row[key] for row in rows] for key in _KEPT}}
    algorithm.stop()
    logged = [
        len(row["response_ids"]) for file in sorted(algorithm.folder.glob("rollouts/*")) for row in jsonl.read(file)
    ]
    lengths = np.reshape(logged, (-1, protocol.GROUP))
    result["threefold_share"] = float(np.mean(lengths.max(1) >= 3 * lengths.min(1)))
    path = path_of(folder, name, lr, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(max(algorithm.folder.glob("evaluation/held_out/*")), path.with_suffix(".responses.jsonl"))
    shutil.rmtree(algorithm.folder)
    path.write_text(json.dumps(result))
    print(f"{name}, lr {lr:g}, seed {seed}: pass@1 {result['after']['pass@1']:.3f}", flush=True)


def main(folder: Path, is_pilot: bool) -> None:
    supervised_start(folder)
    if is_pilot:
        runs = [
            (arm, lr, seed)
            for seed, arm, lr in itertools.product(protocol.PILOT_SEEDS, protocol.ARMS, protocol.PILOT_RATES)
        ]
    else:
        runs = [(arm, protocol.RATES[arm], seed) for seed in protocol.SEEDS for arm in protocol.ARMS]
    # A run is over in less time than a Tune trial takes to start.
    with ProcessPoolExecutor(min(8, core_count()), multiprocessing.get_context("spawn")) as pool:
        for started in [pool.submit(run_one, folder, *run) for run in runs if not path_of(folder, *run).exists()]:
            started.result()


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] == ["pilot"])
