"""A rewarded group as RLlib's episodes, which callbacks and `EnvRunner.sample` deal in."""

from collections.abc import Callable

from ray.rllib.env.single_agent_episode import SingleAgentEpisode

from lmrl.types import Group, Turn


def rllib_episodes(group: Group, call_back: Callable[..., None] = lambda *_, **__: None) -> list[SingleAgentEpisode]:
    """One episode for each response, with one step for each turn.

    `call_back` is given the name of each of RLlib's episode events, with the episode as it stands at that time.
    """
    episodes = []
    for sampled in group.episodes:
        episode = SingleAgentEpisode()
        call_back("on_episode_created", episode=episode)
        episode.add_env_reset(group.prompt)
        call_back("on_episode_start", episode=episode)
        turns = sampled.turns or [Turn(sampled.response, reward=sampled.reward)]
        for turn in turns:
            observation = "\n".join(message["content"] for message in turn.observation)
            episode.add_env_step(observation, turn.response, turn.reward, sampled.info, terminated=turn is turns[-1])
            call_back("on_episode_step", episode=episode)
        call_back("on_episode_end", episode=episode, prev_episode_chunks=[])
        episodes.append(episode)
    return episodes
