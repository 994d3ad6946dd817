"""The manual's Python runs as a stranger would run it, and its reference leaves nothing out.

scripts/docs checks the anchors of links, and that the docstrings parse.
"""

import ast
import inspect
import pkgutil
import re
from importlib import import_module

import gymnasium as gym
import pytest
from helpers import ROOT, python_in, run
from interface import MODULES, returned_classes
from manual import tables_in

from serveralloc.cli import main
from serveralloc.mdp.scenarios import NAMED

REFERENCE = ROOT / "docs" / "reference"
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
ENVIRONMENT_PAGES = sorted((REFERENCE / "environments").glob("ServerAlloc*.md"))
SECTIONS = [
    "Description",
    "Action space",
    "Observation space",
    "Rewards",
    "Starting state",
    "Episode end",
    "Information",
    "Arguments",
    "Version history",
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def claims_not_printed(code, printed):
    """A comment after a call of `print` must be a line of the output."""
    claims = re.findall(r"^print\(.*\)  # (.+)$", code, re.M)
    return [claim for claim in claims if claim not in printed.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in filter(python_in, PAGES) if x not in ENVIRONMENT_PAGES], ids=name_of
)
def test_a_pages_python_runs_in_a_fresh_process_and_prints_what_it_says(page):
    # tests/slow runs the README's training in full.
    code = python_in(page).replace("learn(100_000)", "learn(1)")
    if "requests.csv" in code:
        run(ROOT / "examples" / "bursty_log.py")
    assert claims_not_printed(code, run("-c", code)) == []


@pytest.mark.parametrize("page", ENVIRONMENT_PAGES, ids=name_of)
def test_the_python_of_an_environments_page_prints_what_it_says(page, capsys):
    # These take far less time than a fresh process would.
    code = python_in(page)
    exec(code, {})
    assert page.stem in code
    assert claims_not_printed(code, capsys.readouterr().out) == []


def test_links_lead_to_files_in_the_repository():
    broken = [
        (name_of(page), target)
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
        if not (page.parent / target).exists()
    ]
    assert broken == []


def test_each_registered_id_has_a_page_with_a_picture_and_the_usual_sections():
    ids = {name for name, spec in gym.registry.items() if "serveralloc" in str(spec.entry_point)}
    assert {page.stem for page in ENVIRONMENT_PAGES} == ids != set()
    for page in ENVIRONMENT_PAGES:
        text = page.read_text("utf-8")
        assert re.findall(r"^## (.+)$", text, re.M) == SECTIONS
        assert f"](../../images/{page.stem}.gif)" in text
        limit = gym.spec(page.stem).max_episode_steps
        assert (f"truncated after {limit:,} steps" if limit else "never truncated") in text


def api_pages():
    """For each page of the API reference, its text and the paths whose docstrings it shows."""
    texts = [page.read_text("utf-8") for page in (REFERENCE / "api").glob("*.md")]
    return [(text, re.findall(r"^::: (\S+)$", text, re.M)) for text in texts]


def test_the_api_reference_has_every_public_name():
    paths = {path for _, paths in api_pages() for path in paths}
    in_jax = {path for path in paths if path.startswith("serveralloc.envs.jax.")}
    shown = [pkgutil.resolve_name(path) for path in paths - in_jax]

    modules = [import_module(f"serveralloc{suffix}") for suffix in MODULES]
    public = {f"{x.__name__}.{name}": getattr(x, name) for x in modules for name in x.__all__}
    missing = [
        name
        for name, thing in (public | returned_classes()).items()
        if not inspect.ismodule(thing) and not any(thing is x for x in shown)
    ]
    assert missing == []

    # JAX may not be installed, so these names are read from the source.
    source = (ROOT / "envs" / "jax" / "__init__.py").read_text("utf-8")
    names = ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", source, re.M | re.S)[1])
    assert in_jax == {f"serveralloc.envs.jax.{name}" for name in names}


def test_an_api_page_names_its_contents_for_a_reader_of_the_plain_markdown():
    for text, paths in api_pages():
        prose = re.sub(r"^::: .*$", "", text, flags=re.M)
        assert [path for path in paths if path not in prose] == []


def test_the_command_line_page_has_every_command():
    text = (REFERENCE / "cli.md").read_text("utf-8").partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)", text, re.M)) == set(main.commands)


def test_the_scenarios_page_gives_every_scenarios_parameters():
    rows = [row for table in tables_in(REFERENCE / "scenarios.md") for row in table]
    assert [row["Scenario"].strip("`") for row in rows] == list(NAMED)
    for row, system in zip(rows, NAMED.values(), strict=True):
        fields = vars(system)
        rates = fields.get("arrival_rates") or (system.arrival_rate,)
        true = {
            "λ": rates,
            "λ₁": rates[:1],
            "λ₂": rates[1:],
            "Δ": (system.setup_time,),
            "ω": (system.delay_weight,),
            "D_R": (fields.get("transfer_time"),),
            "Mean length of a phase": fields.get("phase_times"),
        }
        for column in row.keys() & true.keys():
            assert tuple(map(float, row[column].split(", "))) == true[column], (row, column)
        if "Servers" in row:
            assert row["Servers"] == str(system.max_servers or "Unlimited")
