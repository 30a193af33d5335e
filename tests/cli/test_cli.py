"""The command, with its output set against that of the library."""

import base64
import io
import json
import sys
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from series import COAL

import smss_jax as smss
from smss_jax.cli import flags
from smss_jax.plots import canvas

pytestmark = pytest.mark.filterwarnings("ignore::smss_jax.ConvergenceWarning")
ROOT = Path(__file__).parents[2]
SAVED = {name: ROOT / f"tests/storage/saved/{name}_1.nc" for name in ("search", "tvp", "system")}
SHORT = {"num_warmup": 50, "num_samples": 60, "num_chains": 2}
BRIEFLY = [word for name, count in SHORT.items() for word in (flags.spelt(name), count)]

VALUES, REGRESSORS = "<script>", ["=SUM(A1)", "a/b", "$x$"]
DATES = pd.date_range("1960", periods=28, freq="QS", name="date")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(28, 3)).round(3), DATES, REGRESSORS)
Y = (COAL.iloc[:24] + X["a/b"].iloc[:24]).round(3).rename(VALUES)
TABLE = pd.concat([X, Y], axis=1).rename_axis("date")
"""The last four rows have regressors and no value."""
MODEL = ["--regressors", *REGRESSORS, *BRIEFLY]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    TABLE.to_csv(path := tmp_path_factory.mktemp("tables") / "table.csv")
    return path


@pytest.fixture(scope="module")
def library():
    return smss.search(Y, regressors=X, progress_bar=False, **SHORT)


@pytest.fixture(scope="module")
def saved(library, table):
    library.save(path := table.with_name("saved.nc"))
    return path


@pytest.fixture
def calls(monkeypatch):
    """The arguments that reach the entry points, which answer with a saved result."""
    seen = []

    def entry_point(name):
        def call(*args, **kwargs):
            seen.append(SimpleNamespace(entry_point=name, args=args, kwargs=kwargs))
            return smss.load(SAVED[name])

        return call

    for name in ("search", "tvp"):
        monkeypatch.setattr(smss, name, entry_point(name))
    return seen


def parsed(done):
    assert done.code == 0, done.err
    cells = pd.read_csv(io.StringIO(done.out), index_col=0, dtype=str)
    return cells.apply(lambda column: column if column.name == "verdict" else column.map(float))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.headings = [], "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1][0] == "h2" and data.strip():
            self.headings.append(data)


def test_text_is_the_summary_and_progress_goes_to_standard_error(run, table, library):
    done = run("search", table, *MODEL)
    assert (done.code, done.out) == (0, f"<script>, from table.csv\n{library.summary()}\n")
    assert "sweep" in done.err
    assert "The rows after 1965-10-01 have no value" in done.err
    assert "sweep" not in run("search", table, *MODEL, "--quiet").err


@pytest.mark.parametrize("kind", ["tsv", "xlsx", "european", "stdin"])
def test_every_kind_of_file_gives_the_same_result(run, library, tmp_path, monkeypatch, kind):
    path = tmp_path / f"table.{kind}"
    if kind == "xlsx":
        with pd.ExcelWriter(path, engine="openpyxl") as book:
            TABLE.to_excel(book)
            book.sheets["Sheet1"]["B1"].data_type = "s"
    elif kind == "european":
        TABLE.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")
    elif kind == "tsv":
        TABLE.iloc[::-1].to_csv(path, sep="\t")
    else:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TABLE.to_csv().encode())))
        path = "-"
    found = parsed(run("search", path, *MODEL, "--format", "csv"))
    pd.testing.assert_frame_equal(found, library.inclusion)


def test_json_holds_the_words_and_the_tables(run, table, library):
    found = json.loads(run("search", table, *MODEL, "--format", "json", "--interval", 0.8).out)
    assert "\n".join(found["finding"]) in library.summary()
    assert "count as the future" in found["notes"][0]
    inclusion = pd.DataFrame(found["inclusion"]).set_index("indicator")
    pd.testing.assert_frame_equal(inclusion, library.inclusion)
    assert "regression_present[=SUM(A1)]" in inclusion.index
    assert [row["probability"] for row in found["models"]] == list(library.models["probability"])
    uppers = np.array([row["upper"] for row in found["effects"]], float)
    np.testing.assert_array_equal(uppers, library.effects(0.8)["upper"])


def test_a_table_over_time(run, table, library):
    words = ["search", table, *MODEL, "--table", "components", "--interval", 0.5]
    found, expected = parsed(run(*words, "--format", "csv")), library.components(0.5)
    assert list(found)[:3] == ["level.mean", "level.lower", "level.upper"]
    assert list(found.index) == list(Y.index.astype(str))
    np.testing.assert_array_equal(found, expected)
    shown = pd.read_csv(io.StringIO(run(*words).out), sep=r"\s+")["signal.mean"]
    width = (expected["signal"]["upper"] - expected["signal"]["lower"]).median()
    np.testing.assert_allclose(shown, expected["signal"]["mean"], rtol=0, atol=width / 100)


def test_a_forecast_is_the_same_from_the_file_and_from_its_saved_result(
    run, table, library, tmp_path
):
    direct = run("forecast", table, *MODEL, "--format", "csv", "--save", tmp_path / "kept.nc")
    assert list(parsed(direct).index) == list(DATES[24:].astype(str))
    np.testing.assert_array_equal(parsed(direct), library.forecast(4))
    assert run("forecast", tmp_path / "kept.nc", "--format", "csv").out == direct.out


@pytest.mark.parametrize("dated", [True, False])
def test_future_regressors_are_matched_by_name(run, saved, library, tmp_path, dated):
    planned = X.iloc[24:27] + 1
    written = planned.iloc[:: -1 if dated else 1, ::-1]
    written.to_csv(tmp_path / "plan.csv", index=dated)
    found = parsed(run("forecast", saved, "--future", tmp_path / "plan.csv", "--format", "csv"))
    np.testing.assert_array_equal(found, library.forecast(3, planned))
    assert not np.allclose(found, library.forecast(3))


def test_future_regressors_that_are_lacking_are_named_before_the_fit(run, table, calls, tmp_path):
    done = run("forecast", table, *MODEL, "--steps", 5)
    assert (done.code, calls) == (2, [])
    assert "lacks '=SUM(A1)' at 1967-01-01" in done.err
    X.iloc[24:, :2].to_csv(tmp_path / "plan.csv")
    done = run("forecast", table, *MODEL, "--future", tmp_path / "plan.csv")
    assert (done.code, calls) == (2, [])
    assert "In --future" in done.err
    assert "'$x$'" in done.err


@pytest.mark.slow
def test_a_saved_system_has_columns_for_each_series(run):
    done = run("forecast", SAVED["system"], "--steps", 2, "--seed", 3, "--format", "csv")
    assert list(parsed(done))[2:4] == ["x.upper", "z.mean"]
    expected = smss.load(SAVED["system"]).forecast(2, seed=3)
    np.testing.assert_array_equal(parsed(done), expected)
    assert "warning: z: The chains disagree" in done.err
    assert "Raise --num-warmup and --num-samples" in done.err


def test_flags_become_the_arguments_of_search(run, table, calls):
    words = (
        "--column a/b --log --period 4 12 --seasonal harmonics --trading-days single --holidays "
        "easter US --interventions law=1962-04 strike=1963-01,pulse --slab 10 --damping "
        "--slope-width 0.5 --family student-t --volatility --seed 7 --quiet --keep slope"
    )
    assert run("search", table, *words.split()).code == 0
    (call,) = calls
    events = call.kwargs.pop("interventions")
    assert {name: (pd.Timestamp(str(at)), kind) for name, (at, kind) in events.items()} == {
        "law": (pd.Timestamp("1962-04"), "level"),
        "strike": (pd.Timestamp("1963-01"), "pulse"),
    }
    np.testing.assert_array_equal(call.args[0], X["a/b"])
    assert call.kwargs == {
        "log": True,
        "period": [4, 12],
        "seasonal": "harmonics",
        "trading_days": "single",
        "holidays": ["easter", "US"],
        "keep": ["slope"],
        "slab": 10,
        "damping": True,
        "slope_width": 0.5,
        "family": "student_t",
        "volatility": True,
        "seed": 7,
        "progress_bar": False,
    }


def test_tvp_takes_the_other_columns_as_regressors(run, table, calls):
    words = ["--column", VALUES, "--prior", "lasso", "--family", "poisson", "--exposure", "$x$"]
    done = run("tvp", table, *words, "--format", "csv")
    (call,) = calls
    assert (call.entry_point, list(call.args[1])) == ("tvp", ["=SUM(A1)", "a/b"])
    assert isinstance(call.args[2], smss.Lasso)
    np.testing.assert_array_equal(call.kwargs["exposure"], X["$x$"])
    pd.testing.assert_frame_equal(
        parsed(done), smss.load(SAVED["tvp"]).verdicts(), check_dtype=False
    )


def test_csv_keeps_a_formula_as_text(run, table, library, monkeypatch):
    monkeypatch.setattr(smss, "tvp", lambda *_, **__: library)
    words = ["tvp", table, "--column", VALUES, "--format"]
    assert list(parsed(run(*words, "csv")).index) == ["'=SUM(A1)", "a/b", "$x$"]
    assert parsed(run(*words, "csv", "--table", "coefficients")).columns[0] == "'=SUM(A1).mean"
    rows = json.loads(run(*words, "json").out)["verdicts"]
    assert [row["coefficient"] for row in rows] == REGRESSORS


def test_the_report_stands_alone_and_keeps_names_as_text(run, table, library, tmp_path):
    assert run("forecast", table, *MODEL, "--report", tmp_path / "page.html").code == 0
    page = Page(tmp_path / "page.html")
    pictures = ["Forecast", "Components", "Coefficients", "Inclusion", "Models", "Scales"]
    assert page.headings == ["Finding", *pictures, "Residuals"]
    for text in ("<script>, from table.csv", "regression_varies[$x$]", "1966-10-01"):
        assert text in page.text
    assert library.summary().split("\n\n")[1] in page.text
    assert not [tag for tag, own in page.tags if tag in ("script", "link") or "href" in own]
    sources = [own["src"].partition(",") for _, own in page.tags if "src" in own]
    assert [kind for kind, _, _ in sources] == ["data:image/png;base64"] * 7
    assert all(base64.b64decode(data).startswith(b"\x89PNG") for _, _, data in sources)


@pytest.mark.slow
def test_the_report_says_why_a_picture_is_lacking(run, tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "_MOST_PANELS", 1)
    done = run("forecast", SAVED["system"], "--steps", 2, "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.headings == ["Finding", "Forecast", "Volatility", "Covariance"]
    for text in (page.text, done.err):
        assert "no picture of the volatility. 2 series are too many" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required: command"),
        ("search", "There is no file to read"),
        ("search absent.csv", "There is no file absent.csv"),
        ("search TABLE", "Choose one with --column"),
        ("search TABLE --example uk-coal", "not both"),
        ("search TABLE --num-chains 0", "--num-chains: must be a whole number from 1 up"),
        ("search TABLE --interval 95", "a probability such as 0.95"),
        ("search TABLE --colum a/b", "unrecognized arguments: --colum"),
        ("search TABLE --period auto 4", "no mixture"),
        ("search TABLE --column a/b --regressors a/b", "cannot explain itself"),
        ("search TABLE --column a/b --interventions 1962", "a name of its own and a date"),
        ("search TABLE --column a/b --log", "Leave --log out"),
        ("search TABLE --column a/b --period 20", "or --period none"),
        ("search --example uk-coal --interventions a=1950", "from 1960-01-01 to 1982-10-01."),
        ("search TABLE --report TABLE", "--report would overwrite the input"),
        ("search TABLE --save out --report out", "would overwrite the file of --save"),
        ("search TABLE --save absent/out", "absent"),
        ("search SAVED", "Give a saved result to 'smss-jax forecast'"),
        ("forecast TABLE --column a/b", "with --steps"),
        ("forecast TABLE --tvp --log", "--log does not apply with --tvp"),
        ("forecast SAVED --steps 2 --log", "--log does not apply to a saved result"),
        ("forecast SAVED --steps 2 --future TABLE", "--future does not apply"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(run, table, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    paths = {"TABLE": table, "SAVED": SAVED["search"]}
    done = run(*(paths.get(word, word) for word in words.split()))
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert not list(tmp_path.iterdir())


def test_a_name_cannot_steer_the_terminal(run, tmp_path, calls):
    Y.rename("\x1b[2Jsales").to_csv(tmp_path / "sales.csv")
    out = run("search", tmp_path / "sales.csv").out
    assert "\x1b" not in out
    assert "sales, from sales.csv" in out


@pytest.mark.parametrize("sampled", [True, False])
def test_a_stopped_run_prints_its_draws_and_replaces_nothing(run, tmp_path, monkeypatch, sampled):
    result = smss.load(SAVED["search"]) if sampled else None

    def stopped(*_, **__):
        raise smss.Interrupted("", result)

    monkeypatch.setattr(smss, "search", stopped)
    (kept := tmp_path / "kept.nc").write_text("earlier")
    done = run("search", "--example", "uk-coal", "--save", kept, "--report", tmp_path / "page")
    assert (done.code, kept.read_text(), list(tmp_path.iterdir())) == (130, "earlier", [kept])
    assert "Stopped." in done.err
    assert done.out.endswith(f"{result.summary()}\n") if sampled else not done.out


@pytest.mark.slow
def test_the_example(run):
    done = run("search", "--example", "uk-coal")
    assert done.code == 0
    for text in ("seasonal pattern: present, fixed", "Inclusion probabilities", "Best models"):
        assert text in done.out
    assert "Warning" not in done.out


@pytest.mark.slow
def test_tvp_and_its_forecast_are_those_of_the_library(run, table):
    expected = smss.tvp(Y, X, progress_bar=False, **SHORT)
    found = parsed(run("tvp", table, *MODEL, "--format", "csv", "--table", "coefficients"))
    np.testing.assert_array_equal(found, expected.coefficients())
    found = parsed(run("forecast", table, "--tvp", *MODEL, "--format", "csv"))
    np.testing.assert_array_equal(found, expected.forecast(4))


@pytest.mark.slow
def test_counts_without_dates_take_their_future_exposure(run, tmp_path):
    exposure = pd.Series(np.arange(1.0, 33), range(1, 33), name="people")
    counts = pd.Series(np.random.default_rng(0).poisson(5 * exposure[:30]), range(1, 31))
    pd.concat([counts.rename("cases"), exposure], axis=1).to_csv(tmp_path / "c.csv", index=False)
    words = ["--family", "poisson", "--exposure", "people", "--format", "csv", *BRIEFLY]
    found = parsed(run("forecast", tmp_path / "c.csv", *words))
    expected = smss.search(counts, family="poisson", exposure=exposure, **SHORT)
    assert list(found.index.astype(int)) == [31, 32]
    np.testing.assert_array_equal(found, expected.forecast(2, exposure=exposure[30:]))
