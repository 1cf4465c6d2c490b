"""Models by their hub id. A folder in the layout of the hub's cache stands in for the hub."""

import json

import pytest
from huggingface_hub.errors import GatedRepoError

from lmrl import UserError
from lmrl.models.source import structure_of
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.engines.vllm_setup import llm_arguments
from lmrl.storage import checkpoints
from tests import tiny

NAME, FIRST, SECOND = "someone/tiny", "a" * 40, "b" * 40


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Moves the branch v2 to a commit with weights of its own. There is no `main`."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    repository = tmp_path / "models--someone--tiny"
    (repository / "refs").mkdir(parents=True)

    def publish(commit):
        tiny.save(repository / "snapshots" / commit, seed=ord(commit[0]))
        (repository / "refs/v2").write_text(commit)

    publish(FIRST)
    return publish


def test_a_revision_reaches_every_loader_and_adapters_keep_their_commit(tmp_path, build, cli, publish):
    config = tiny.config(NAME).language_model(revision="v2", lora_rank=2).reporting(kl_interval=1)
    algorithm = build(config)
    assert algorithm.train()["logprob_gap"] < 1e-4
    cli("export", saved := algorithm.save_to_path(tmp_path / "saved"), "--out", "before")
    publish(SECOND)
    cli("export", saved, "--out", "after")
    before, after = ((tmp_path / name / "model.safetensors").read_bytes() for name in ("before", "after"))
    assert before == after
    cli("export", saved, "--adapter", "--out", "adapter")
    assert json.loads((tmp_path / "adapter/adapter_config.json").read_text())["revision"] == FIRST
    with pytest.raises(UserError, match="the base model under the adapters"):
        build(config).restore_from_path(saved)


def test_a_version_1_manifest_with_the_hub_id_for_a_fingerprint_opens(tmp_path, build, cli, publish):
    algorithm = build(tiny.config(NAME).language_model(revision="v2", lora_rank=2))
    saved = algorithm.save_to_path(tmp_path / "saved")
    manifest = json.loads((file := tmp_path / "saved" / checkpoints.MANIFEST).read_text())
    assert manifest["fingerprints"]["base_model"] == FIRST
    file.write_text(json.dumps(manifest | {"format_version": 1, "fingerprints": {"base_model": NAME}}))
    cli("export", saved, "--out", "out")
    algorithm.restore_from_path(saved)


def test_vllm_is_told_the_commit(publish):
    settings = EngineSettings("vllm", NAME, "float32", "cpu", model_options={"revision": "v2"})
    arguments = llm_arguments(settings, structure_of(settings.source), 32, on_cpu=True)
    assert (arguments["model"], arguments["revision"]) == (NAME, FIRST)


def test_a_run_keeps_its_commit_and_saves_without_the_hub(tmp_path, build, publish, monkeypatch):
    algorithm = build(tiny.config(NAME).language_model(revision="v2"))
    publish(SECOND)
    tiny.save(tmp_path / "models--someone--tiny/snapshots" / SECOND, rms_norm_eps=0.5)
    with monkeypatch.context() as patch:
        for name in ("hf_hub_download", "snapshot_download"):
            patch.setattr(f"transformers.utils.hub.{name}", lambda *_, **__: pytest.fail("The hub was asked."))
        saved = algorithm.save_to_path(tmp_path / "saved")
    assert json.loads((tmp_path / "saved/base/config.json").read_text())["rms_norm_eps"] == 1e-6
    restored = type(algorithm).from_checkpoint(saved)
    restored.stop()
    assert restored.config.source.revision == FIRST


def test_a_gated_model_says_how_to_log_in(monkeypatch):
    def refuses(*_, **__):
        raise OSError("No access.") from GatedRepoError.__new__(GatedRepoError)

    monkeypatch.setattr("transformers.AutoConfig.from_pretrained", refuses)
    with pytest.raises(UserError, match="hf auth login"):
        structure_of(NAME)
