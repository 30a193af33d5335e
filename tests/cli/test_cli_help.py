"""The command starts without its heavy imports, and the manual has all that its help has."""

import subprocess
import sys
from pathlib import Path

import pytest

from smss_jax.cli import main

ROOT = Path(__file__).parents[2]


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from smss_jax.cli import main\n"
        "try: main(['forecast', '--help'])\n"
        "finally: assert not {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--steps N" in done.stdout


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, smss_jax, smss_jax.cli; assert 'jax' not in sys.modules; "
        "import jax; before = dict(jax.config.values); "
        "[getattr(smss_jax, name) for name in smss_jax.__all__]; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manual_lists_every_flag(capsys):
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("command.md", "files.md")
    )
    for command in ("search", "tvp", "forecast"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        rows = [row.split() for row in capsys.readouterr().out.splitlines() if row[:4] == "  --"]
        assert rows
        assert [row[0] for row in rows if f"`{row[0].rstrip(',')}" not in manual] == []
