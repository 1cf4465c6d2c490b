"""The report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from lmrl.files import jsonl
from lmrl.files.pictures import make_thumbnail, read_picture
from lmrl.report.page import write_report
from tests import tiny
from tests.conftest import unavailable
from tests.support.vision import noise

MARKUP = '</script><script>window.ran = 1</script><img src=x onerror="window.ran = 1"><!-- $x^{ &amp;'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
def report(tmp_path, model, build):
    for seed in (0, 1):
        config = tiny.config(model).debugging(seed=seed).reporting(kl_interval=1)
        algorithm = build(config.evaluation(evaluation_interval=2, at_start=True, sets={"held_out": {"samples": 4}}))
        for _ in range(4):
            algorithm.train()
        run = shutil.copytree(algorithm.folder, tmp_path / "runs" / f"<b>$seed^{{{seed}$")
    first, *rest = jsonl.read(run / "rollouts/000001.jsonl")
    turns = [
        {"response": "first turn", "observation": [{"role": "tool", "content": f"seen {MARKUP}"}]},
        {"response": "last turn", "observation": [], "context": [{"role": "user", "content": "anew"}]},
    ]
    talk = rest[-1] | {"response": "first turn\n\nlast turn", "dialogue": [turn | {"reward": 0.0} for turn in turns]}
    first["thumbnails"] = [make_thumbnail(read_picture(noise(0))), "https://pictures.invalid/a.jpg"]
    talk["agent_error"] = "KeyError"
    jsonl.replace(
        run / "rollouts/000001.jsonl", [first | dict.fromkeys(["prompt", "response", "answer"], MARKUP), *rest, talk]
    )
    with (run / "metrics.jsonl").open("a") as metrics:
        metrics.write('{"iteration": 5, "rew')  # The run is still going.
    write_report([tmp_path / "runs"], tmp_path / "report.html")
    return tmp_path / "report.html"


def test_the_page_works_offline_and_shows_model_output_as_text(report):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        unavailable("Chromium", "LMRL_REQUIRE_BROWSER")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=QUIET) as browser:
        page, trouble = browser.new_page(offline=True), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url))
        page.goto(report.as_uri())
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length") == 14
        assert {"Learning rate", "env/characters"} <= set(page.locator("figcaption").all_text_contents())
        assert "max_response_tokens\t12" in page.inner_text(".settings")
        assert "OPO (2 seeds): held_out, iteration 4" in page.inner_text("body")
        assert page.inner_text("#count") == "32 of 32 groups" and page.locator(".group").count() == 20
        page.click("#more")
        assert page.locator(".group").count() == 32
        page.select_option("#iteration", "1")
        assert page.inner_text("#count") == "8 of 32 groups"
        texts = page.locator(".group .text").all_text_contents()
        assert texts[texts.index("first turn") :][:4] == [
            "first turn",
            f"tool: seen {MARKUP}",
            "user: anew",
            "last turn",
        ]
        assert "the agent failed: KeyError" in texts
        page.fill("#search", "onerror")
        assert page.locator(".group .text").all_text_contents().count(MARKUP) == 3
        page.screenshot(path=report.with_suffix(".png"), full_page=True)
        assert page.evaluate("window.ran") is None and page.locator("b, #groups img:not(.picture)").count() == 0
        assert trouble == []


def test_a_folder_without_a_run(cli, tmp_path):
    assert "holds no run" in cli("report", tmp_path, "--out", "a.html", status=2).err
