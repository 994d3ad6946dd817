"""The page, in a real browser."""

import shutil
from pathlib import Path

import pytest

from serveralloc import baselines as b
from serveralloc.leaderboard import build, submit, to_html

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH"),
]

NAME = '<img src=x onerror="window.hit=1"> {{7*7}} &amp; "q"'
WIDTH = 360


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def address():
    submit(b.AlwaysOn(), "dual", NAME, seed=7, steps=200_000, curve=[(10, 0.5), (200_000, 0.2566)])
    board = build(["dual", "two-site-overload", "context-3"])
    Path("board.html").write_text(to_html(board), encoding="utf-8")
    return Path("board.html").resolve().as_uri()


@pytest.fixture
def page(browser, address):
    """The page at a phone's width. It may load nothing else, and raise no error."""
    context = browser.new_context(viewport={"width": WIDTH, "height": 700}, offline=True)
    page, requests, errors = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    yield page
    assert (len(requests), errors) == (1, [])
    context.close()


def shown(page, selector):
    return page.locator(f"{selector} >> visible=true")


def title_is(page, text):
    shown(page, "h2").filter(has_text=text).wait_for()
    return shown(page, "h2").count() == 1


def press(page, name):
    """Reach a link or a button with Tab alone, and press Enter."""
    label = "document.activeElement.ariaLabel ?? document.activeElement.textContent"
    for _ in range(200):
        page.keyboard.press("Tab")
        if page.evaluate(label) == name:
            return page.keyboard.press("Enter")
    raise AssertionError(f"Tab never reaches {name!r}")


def test_it_opens_with_the_matrix_of_the_users_budget_coloured_by_gap(page):
    assert title_is(page, "scenarios of the paper suite, after at most 1M steps")
    mine = shown(page, ".matrix tr.local")
    assert mine.locator("th").inner_text() == f"{NAME} (yours)"
    assert mine.locator("td").all_inner_texts() == ["", "25.66%", "", "1"]
    assert page.evaluate("[window.hit, document.images.length]") == [None, 0]
    colours = shown(page, ".matrix td:has(a)").evaluate_all(
        "x => x.map(td => [td.innerText, getComputedStyle(td).backgroundColor])"
    )
    by_gap = dict(colours)
    assert len({by_gap[x] for x in ("0.000%", "0.171%", "24.00%", "25.66%")}) == 4


def test_the_keyboard_reaches_the_switches_and_a_cells_seeds_curves_and_map(page):
    press(page, "100k")
    assert title_is(page, "scenarios of the paper suite, after at most 100k steps")
    press(page, "ppo on dual: 0.716%")
    assert title_is(page, "dual")
    assert shown(page, "h3").all_inner_texts()[0] == "Seeds: ppo"
    assert shown(page, ".runs tbody tr").count() == 5
    assert shown(page, ".runs tbody tr").nth(2).locator("td").nth(1).inner_text() == "0.716%"
    assert shown(page, "svg g").count() == shown(page, ".sortable tbody tr").count() == 8
    assert shown(page, "svg g.selected title, svg g.selected").first.text_content() == "ppo"
    assert shown(page, "table.map").count() == 2

    press(page, "q-learning")
    shown(page, "h3").filter(has_text="Seeds: q-learning").wait_for()
    press(page, "← All scenarios")
    assert title_is(page, "scenarios of the paper suite, after at most 100k steps")
    assert page.evaluate("document.activeElement.ariaLabel") == "ppo on dual: 0.716%"
    press(page, "contextual")
    assert title_is(page, "contextual suite, after at most 100k steps")
    page.go_back()
    assert title_is(page, "paper suite")


def test_a_heading_sorts_its_table(page):
    for descending in (False, True):
        shown(page, ".overall").get_by_role("button", name="Worst gap").press("Enter")
        gaps = shown(page, ".overall td:nth-child(5)").evaluate_all(
            "x => x.map(td => +td.dataset.value)"
        )
        assert gaps == sorted(gaps, reverse=descending)


def test_every_link_has_its_target_and_no_view_is_wider_than_a_phone(page):
    targets = page.locator("a").evaluate_all("x => [...new Set(x.map(a => a.hash.slice(1)))]")
    assert len(targets) > 40
    for target in targets:
        page.evaluate("x => { location.hash = x; }", target)
        page.locator(f"[id='{target}']").wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") <= WIDTH, target


def test_without_scripts_every_view_is_shown(browser, address):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(address)
    assert shown(page, ".view").count() == page.locator(".view").count() == 15
