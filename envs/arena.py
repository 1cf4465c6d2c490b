"""`lmrl/TextArena-v0`: TextArena's games for one player."""

import contextlib
import importlib.util
import random
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium

from lmrl import UserError
from lmrl.env_api.spaces import UnicodeText
from lmrl.errors import first_line, suggest
from lmrl.types.thinking import after_thinking

_NEED_ANOTHER_MODEL = ("TwentyQuestions", "GuessWho")


class _RandomOfTheEpisode(threading.local):
    """Stands for the `random` module inside TextArena, whose games would all draw from one global generator."""

    generator: Any = random

    def __getattr__(self, name: str) -> Any:
        return getattr(self.generator, name, None) or getattr(random, name)


_random = _RandomOfTheEpisode()


class TextArenaEnv(gymnasium.Env[str, str]):
    """Plays one of TextArena's games for one player. `env_config` has `game`, and that game's own settings."""

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        self._settings = {**(config or {}), **settings}
        self.observation_space = self.action_space = UnicodeText()
        self._id = _prepared(str(self._settings.pop("game", "")))
        try:
            self.reset(seed=0)
        except (AssertionError, TypeError, ValueError, LookupError) as error:
            raise UserError(f"{self._id} does not start as a game for one player: {first_line(error)}") from None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        import textarena

        super().reset(seed=seed)
        if seed is None:
            seed = int(self.np_random.integers(2**31))
        self._generator = random.Random(seed)
        with self._own_random():
            self._game = textarena.make(f"{self._id}-raw", **self._settings)  # Some draw while they are made.
            self._game.reset(num_players=1, seed=seed)
            return self._news(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        with self._own_random():
            done, _ = self._game.step(after_thinking(action) or "")
            if not done:
                return self._news(), 0.0, False, False, {}
            rewards, about = self._game.close()
        return "", float(rewards[0]), True, False, {"invalid_move": int(about[0]["invalid_move"])}

    def _news(self) -> str:
        _, messages = self._game.get_observation()
        return "\n".join(text for _, text, kind in messages if kind.name != "PLAYER_ACTION")

    @contextlib.contextmanager
    def _own_random(self) -> Iterator[None]:
        _random.generator = self._generator
        try:
            yield
        finally:
            _random.generator = random


def _prepared(game: str) -> str:
    """Its id, once its modules are imported and draw from `_random`."""
    if not importlib.util.find_spec("textarena"):
        raise UserError("lmrl/TextArena-v0 needs textarena. Install lmrl with the extra `textarena`.")
    from textarena.envs.registration import ENV_REGISTRY

    games = [name.removesuffix("-raw") for name in ENV_REGISTRY if name.endswith("-raw")]
    game = game.removesuffix("-raw") if "-v" in game else f"{game}-v0"
    if game not in games:
        raise UserError(f"env_config.game: TextArena has no game {game!r}. {suggest(game, games)}")
    if game.startswith(_NEED_ANOTHER_MODEL):
        raise UserError(f"{game} is not supported, because it needs another model, behind an API, as its game master.")
    importlib.import_module(ENV_REGISTRY[game].entry_point.partition(":")[0])
    for name, module in list(sys.modules.items()):
        if name.startswith("textarena.") and getattr(module, "random", None) is random:
            module.random = _random  # type: ignore[attr-defined]
    return game
