import re
from pathlib import Path


def test_the_example_prints_what_the_readme_shows(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    code, shown = (
        re.search(f"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("python", "text")
    )
    exec(code, {})
    assert capsys.readouterr().out == shown
