"""The builder methods of a config, one for each section of a YAML file.

A builder takes the settings that are declared for its section as keyword arguments. `signatures.py` derives its
signature and docstring from those declarations. `make generated` writes them into `builders.pyi`, for editors.
"""

from typing import Self

import gymnasium
from ray.rllib.utils.from_config import NotProvided

from lmrl import plugins
from lmrl.config.signatures import builder
from lmrl.files.paths import absolute_paths, template_text


class Builders:
    """The builder methods of `LMConfig`. Each changes only the settings that it is given, and returns the config."""

    @builder
    def environment(self, env: object = NotProvided, **settings: object) -> Self:
        """Sets the environment, which poses the problems and gives the rewards."""
        if "env_config" in settings:
            given = settings["env_config"]
            if isinstance(given, dict) and "grid_search" not in (*given, *self.env_config):
                given = self.env_config | given
            # Tune changes the working directory, so paths are pinned while they still mean what the user meant.
            settings["env_config"] = absolute_paths(given)
        if isinstance(env, str) and env in gymnasium.registry and not env.startswith("lmrl/"):
            self.remember_user(gymnasium_specs={**self.user_process.gymnasium_specs, env: gymnasium.registry[env]})
        return self._apply("environment", {"env": absolute_paths(env), **settings})

    @builder
    def language_model(self, path: object = NotProvided, **settings: object) -> Self:
        """Sets the model to train, and how it is prompted."""
        settings["chat_template"] = template_text(settings.get("chat_template", NotProvided))
        return self._apply("language_model", absolute_paths({"path": path}) | settings)

    @builder
    def env_runners(self, **settings: object) -> Self:
        """Sets how responses are sampled, and by how many actors."""
        return self._apply("env_runners", settings)

    @builder
    def training(self, **settings: object) -> Self:
        """Sets the batch, the optimizer and the loss."""
        return self._apply("training", absolute_paths(settings))

    @builder
    def learners(self, **settings: object) -> Self:
        """Sets the actors that compute gradients."""
        settings["learner_class"] = _imported(settings.get("learner_class", NotProvided))
        return self._apply("learners", settings)

    @builder
    def callbacks(self, callbacks_class: object = NotProvided, **settings: object) -> Self:
        """Sets RLlib's callbacks. Single functions, such as `on_train_result=…`, work as in RLlib."""
        return self._apply("callbacks", settings | {"callbacks_class": _imported(callbacks_class)})

    @builder
    def resources(self, **settings: object) -> Self:
        """Sets the CPUs and threads of a run, and how its actors are placed."""
        return self._apply("resources", settings)

    @builder
    def evaluation(self, **settings: object) -> Self:
        """Sets what is evaluated during training, and when."""
        settings["sets"] = absolute_paths(settings.get("sets", NotProvided))
        return self._apply("evaluation", settings)

    @builder
    def reporting(self, **settings: object) -> Self:
        """Sets what is logged."""
        return self._apply("reporting", settings)

    @builder
    def fault_tolerance(self, **settings: object) -> Self:
        """Sets what happens when an environment fails or a runner dies."""
        return self._apply("fault_tolerance", settings)

    @builder
    def debugging(self, **settings: object) -> Self:
        """Sets the seed, the log level and the patches."""
        return self._apply("debugging", settings)


def _imported(value: object) -> object:
    """The class that `module:Class` names, or a list of them. Any other value is returned as it is."""
    if isinstance(value, list):
        return [_imported(item) for item in value]
    if isinstance(value, str) and ":" in value:
        return plugins.import_object(value)
    return value
