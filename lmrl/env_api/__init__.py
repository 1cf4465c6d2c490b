"""What the author of an environment uses: `TextEnv`, `ToolEnv` and the text spaces."""
