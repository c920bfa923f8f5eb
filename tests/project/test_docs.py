"""The README and the manual: their python and sh blocks run, and their links lead somewhere.

Each page runs in one new process and one empty folder. Its python blocks share a namespace. A block
that imports `transformers` or its adapter downloads a model: it, and the rest of its page, run only
when KERDOCK_TEST_MODELS=1, which `tools/check --torch` sets.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

import kerdock

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
NEEDS_MODEL = re.compile(r"^\s*(from|import) .*\btransformers\b", re.MULTILINE)

RUNNER = """
import json, subprocess, sys
page, blocks = json.loads(sys.argv.pop())
namespace = sys.modules["__main__"].__dict__
for language, line, code in blocks:
    print(f"{page}:{line + 1}", file=sys.stderr, flush=True)
    if language == "python":
        exec(compile("\\n" * line + code, page, "exec"), namespace)
    else:
        subprocess.run(["sh", "-ec", code], check=True)
"""


def blocks_of(page):
    """(language, number of lines before it, code) for each block that is to be run."""
    text = page.read_text(encoding="utf-8")
    return [
        (fence[2], text.count("\n", 0, fence.start(3)), re.sub(f"(?m)^{fence[1]}", "", fence[3]))
        for fence in FENCE.finditer(text)
        if fence[2] in ("python", "sh")
    ]


def run_page(page, blocks, folder):
    commands, work = folder / "bin", folder / "work"
    commands.mkdir()
    work.mkdir()
    for name, options in ("python", ""), ("kerdock", "-m kerdock"):
        (commands / name).write_text(
            f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {options} "$@"\n'
        )
        (commands / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{commands}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(Path(kerdock.__file__).parents[1]),
        "CFLAGS": "-O0",
    }
    # The runner's own names stay out of the page's namespace.
    command = [sys.executable, "-c", f"exec({RUNNER!r}, {{}})", json.dumps([str(page), blocks])]
    return subprocess.run(
        command, cwd=work, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub("`[^`]*`", "", prose_of(page))):
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors_of(target)
        ):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    blocks = runnable = blocks_of(page)
    with_model = [i for i, (_, _, code) in enumerate(blocks) if NEEDS_MODEL.search(code)]
    if with_model and os.environ.get("KERDOCK_TEST_MODELS") != "1":
        runnable = blocks[: with_model[0]]
    result = run_page(page, runnable, tmp_path)
    assert result.returncode == 0, result.stderr
    if runnable != blocks:
        pytest.skip(f"{page.name}: {len(runnable)} blocks ran; the rest need `tools/check --torch`")


def test_links_resolve():
    assert [(page.name, link) for page in PAGES for link in broken_links(page)] == []


def test_the_map_of_the_code_is_true_of_the_tree():
    names = set(re.findall(r"`([\w./]+)`", prose_of(ROOT / "docs/code-map.md")))
    tree = [path for top in ("kerdock", "tests", "tools") for path in (ROOT / top).rglob("*")]
    files = {name for name in names if re.search(r"/|\.(py|pyx|[ch]|sh)$", name)}
    folders = [ROOT / "kerdock", ROOT / "tests", ROOT / "tools"]
    assert [name for name in files if not any(p.match(name) for p in tree + folders)] == []
    parts = [*ROOT.glob("tools/*"), *ROOT.glob("kerdock/*.pyx")]
    parts += [path.parent for path in ROOT.glob("kerdock/*/*.py")]
    unnamed = {path.name for path in parts} - {name.rstrip("/") for name in names}
    assert unnamed <= {"__pycache__"}


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `good` one\n[a](#a-good-one) [b](page.md#bad) ![c](gone.png) `d[0](e)`\n"
        "```python\nname = 'f'\n```\n```text\nnot run\n```\n```sh\nkerdock --help > f\n```\n"
        "- a list\n  ```python\n  assert 'usage' in open(name).read()\n  1 / 0\n  ```\n"
    )
    assert broken_links(page) == ["page.md#bad", "gone.png"]
    result = run_page(page, blocks_of(page), tmp_path)
    assert result.returncode == 1
    assert 'page.md", line 15' in result.stderr and "ZeroDivisionError" in result.stderr
