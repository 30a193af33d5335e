import subprocess
import sys

from smss_jax.cli import main


def test_the_example_prints_the_finding_and_both_tables(capsys):
    assert main(["search", "--example", "uk-coal"]) == 0
    printed = capsys.readouterr()
    for text in ("seasonal pattern: present, fixed", "Inclusion probabilities", "Best models"):
        assert text in printed.out
    assert "Warning" not in printed.out
    assert "sweep" in printed.err


def test_a_bad_flag_is_an_error_message(capsys):
    assert main(["search", "--example", "uk-coal", "--num-chains", "0"]) == 2
    assert "num_chains must be" in capsys.readouterr().err


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, smss_jax, smss_jax.cli; assert 'jax' not in sys.modules; "
        "import jax; before = dict(jax.config.values); "
        "[getattr(smss_jax, name) for name in smss_jax.__all__]; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
