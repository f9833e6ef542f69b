"""The examples of docs/agents.md run, each by itself."""

import re
from pathlib import Path

import pytest
from simulated_room import require

PAGE = (Path(__file__).parents[2] / "docs" / "agents.md").read_text("utf-8")


@pytest.mark.parametrize("library", ["pipecat", "livekit", "socket"])
def test_example_finds_and_removes_the_echo(library, capsys):
    require(library)
    examples = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    (example,) = [e for e in examples if re.search(f"(from|import) {library}", e)]
    exec(compile(example, "agents.md", "exec"), {"__name__": "__main__"})
    printed = re.search(r"echo found, (\d+) dB removed", capsys.readouterr().out)
    assert int(printed[1]) > 30
