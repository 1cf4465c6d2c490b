"""Trains the supervised start, then a Tune grid of seeds for each arm. Finished arms are not run again."""

import sys
from pathlib import Path

import numpy as np
from ray import tune

import lmrl
from benchmarks.study import protocol, task
from lmrl import learners
from lmrl.training.supervised import SupervisedConfig, fine_tune


def supervised_start(folder: Path) -> Path:
    start = folder / "start"
    if not start.exists():
        task.save_untrained_model(folder / "untrained")
        rng = np.random.default_rng(0)
        problems = [task.draw_digits(rng, held_out=False) for _ in range(protocol.SFT_STEPS * protocol.SFT_BATCH)]
        demonstrations = [(task.prompt_for(digits), task.worked_answer(digits, rng)) for digits in problems]
        config = SupervisedConfig().language_model(folder / "untrained", precision="float32")
        config.training(lr=protocol.SFT_LR, prompts_per_batch=protocol.SFT_BATCH)
        fine_tune(config, demonstrations, 1, None, start, print)
    return start


def arm_tuner(name: str, start: Path, folder: Path) -> tune.Tuner:
    algorithm_name, settings = protocol.ARMS[name]
    algorithm = getattr(learners, algorithm_name)
    if (folder / name).exists():
        return tune.Tuner.restore(str(folder / name), algorithm, restart_errored=True)
    iterations = protocol.OPTIMIZER_STEPS * settings.get("prompts_per_minibatch", protocol.PROMPTS) // protocol.PROMPTS
    held_out = {"env": task.HeldOut, "problems": protocol.EVAL_PROBLEMS, "samples": protocol.EVAL_SAMPLES}
    config = (
        algorithm.get_default_config()
        .environment(task.DigitSum)
        .language_model(start, precision="float32")
        .env_runners(engine="transformers", group_size=protocol.GROUP, temperature=protocol.TEMPERATURE)
        .env_runners(max_response_tokens=protocol.MAX_RESPONSE_TOKENS)
        # One loss scaling for all, so that the arms differ only in their advantages and updates.
        .training(lr=protocol.LR, prompts_per_batch=protocol.PROMPTS, loss_scaling="token_mean", **settings)
        .reporting(kl_interval=1, log_groups=1)
        .evaluation(evaluation_interval=iterations, at_start=True, sets={"held_out": held_out})
        .debugging(seed=tune.grid_search(protocol.SEEDS))
    )
    run_config = tune.RunConfig(name, str(folder), stop={"training_iteration": iterations}, verbose=0)
    tune_config = tune.TuneConfig(trial_dirname_creator=lambda trial: f"seed_{trial.config['seed']}")
    return tune.Tuner(algorithm, param_space=config, run_config=run_config, tune_config=tune_config)


def main(folder: Path) -> None:
    start = supervised_start(folder)
    lmrl.init(verbose=False)
    for name in protocol.ARMS:
        print(f"{name}: {len(protocol.SEEDS)} seeds", flush=True)
        if errors := arm_tuner(name, start, folder / "arms").fit().errors:
            raise errors[0]


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
