"""What several environments share: settings, prompts, reward functions and `info` keys."""
