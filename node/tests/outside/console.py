"""The web console does what a user asks of it, in headless Chromium."""

import re
import shutil
from pathlib import Path

from playwright.sync_api import ConsoleMessage, Locator, Page, expect, sync_playwright

from grid import ORDERS, Grid, Options
from testkit import TIMEOUT_SECONDS, wait_until

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


class User:
    def __init__(self, page: Page, grid: Grid, screenshots: Path | None) -> None:
        self.page = page
        self.grid = grid
        self.screenshots = screenshots
        self.dialog = page.get_by_role("dialog")

    def press(self, label: str, within: Locator | None = None) -> None:
        (within or self.page).get_by_role("button", name=label, exact=True).click()

    def sees(self, text: str | re.Pattern[str], where: str = "main") -> None:
        expect(self.page.locator(where)).to_contain_text(text)

    def screenshot(self, name: str) -> None:
        if self.screenshots:
            self.page.screenshot(path=self.screenshots / f"{name}.png", full_page=True)

    def sign_in(self, token: str) -> None:
        self.page.get_by_label("Token").fill(token)
        self.press("Sign in")

    def create_space(self, name: str, partitions: int, backups: str) -> None:
        self.press("New space")
        self.dialog.get_by_label("Name").fill(name)
        self.dialog.get_by_label("Partitions").fill(str(partitions))
        self.dialog.get_by_label("Backups").select_option(backups)
        self.press("Create")

    def query(self, where: str, order: str = "") -> None:
        self.page.get_by_label("Where").fill(where)
        self.page.get_by_label("Order by").fill(order)
        self.press("Run")


def signs_in(user: User) -> None:
    user.page.goto(f"{user.grid.nodes[0].url}/console")
    user.sign_in("wrong")
    user.sees("does not accept that token")
    user.screenshot("sign-in")

    user.sign_in(user.grid.tokens["read"])
    user.create_space("shop", 4, "")
    user.sees("admin", "dialog [role=alert]")
    user.press("Cancel")
    user.press("Sign out")
    expect(user.page.get_by_label("Token")).to_be_visible()
    assert user.page.evaluate("sessionStorage.length") == 0

    user.sign_in(user.grid.tokens["admin"])
    user.sees("No spaces yet")
    user.sees("Healthy", "header")
    user.sees("cluster version 2")
    user.sees(user.grid.get("/v1/cluster")["nodes"][0]["build"], ".nodes")
    user.sees("Node started", "[aria-label=Events]")
    expect(user.page.locator(".nodes .bar")).to_have_count(4)
    assert user.page.evaluate("[sessionStorage.length, localStorage.length, document.cookie]") == [1, 0, ""]
    user.screenshot("empty")


def creates_a_space(user: User) -> None:
    user.create_space("shop", 4, "4")
    user.sees("nodes", "dialog [role=alert]")
    user.screenshot("refused")
    user.dialog.get_by_label("Backups").select_option("1")
    user.press("Create")
    for role in ("primary", "backup", "witness"):
        expect(user.page.locator(f".map .cell.{role}")).to_have_count(4)
    user.page.get_by_role("link", name="shop").click()
    user.sees("shop has no entries yet")


def browses(user: User) -> None:
    page = user.page
    grid = user.grid
    grid.add_orders()
    rows = page.locator(".results tbody tr")
    expect(rows).to_have_count(25)
    for number, count in ((2, 25), (3, 10)):
        user.press("Next")
        user.sees(f"Page {number}")
        expect(rows).to_have_count(count)

    user.query("city = ")
    expect(page.get_by_role("alert")).to_be_visible()
    user.query("city = 'Rome'")
    user.sees("No entries match")
    user.sees(re.compile("No index.*60 rows examined"))

    user.press("New index")
    user.dialog.get_by_label("Fields").fill("city")
    user.press("Create")
    expect(user.dialog).to_be_hidden()
    wait_until(
        "the index is built",
        lambda: all(index["state"] == "ready" for index in grid.get(ORDERS)["indexes"]),
        retry_on=(),
    )
    declared = grid.get(ORDERS)
    assert (declared["id"], {index["name"] for index in declared["indexes"]}) == ("id", {"total", "city"})
    user.query("city = 'Oslo'", "-id")
    user.sees(re.compile("Index city.*for 15 entries"))
    expect(rows.first).to_contain_text("59")
    user.screenshot("data")


def sees_documents_as_they_are(user: User) -> None:
    document = f'[{{"id":"{MARKUP}","n":18446744073709551615,"2":1.10,"1":{{"a":[]}},"{MARKUP}":"\\"}}"}}]'
    user.grid.send("POST", f"{ORDERS}/entries", document)
    user.query("n = 18446744073709551615")
    expect(user.page.locator(".results th")).to_have_text(["Entry", "id", "n", "2", "1", MARKUP])
    expect(user.page.locator(".results td")).to_have_text(
        [MARKUP, MARKUP, "18446744073709551615", "1.10", '{"a":[]}', '"}']
    )
    user.press(MARKUP)
    user.sees('"n": 18446744073709551615, "2": 1.10,', "dialog")
    expect(user.page.locator("main img, dialog img, dialog b")).to_have_count(0)
    user.screenshot("document")
    user.press("Close")


def watches_traffic_on_another_node(user: User) -> None:
    user.page.get_by_role("link", name="Cluster").click()
    figures = user.page.locator(".figures b")

    def is_charted() -> bool:
        user.grid.send("PUT", f"{ORDERS}/entries/1", {"id": 1}, node=1)
        user.grid.send("GET", f"{ORDERS}/entries/1", node=2)
        texts = figures.all_inner_texts()
        return len(texts) == 6 and "0" not in texts[:2] and texts[3].endswith("s") and texts[5] == "100%"

    wait_until("the charts show the traffic", is_charted, retry_on=())


def moves_replicas(user: User) -> None:
    page = user.page
    replicas = user.grid.get("/v1/spaces/shop/partitions")["partitions"][0]["replicas"]
    source = next(replica["node"] for replica in replicas if replica["role"] == "backup")
    (target,) = {"n1", "n2", "n3", "n4"} - {replica["node"] for replica in replicas}
    user.press(f"Partition 0 on {source}: backup")
    user.screenshot("relocate")
    user.press("Relocate")
    expect(page.get_by_label(re.compile(f"Partition 0 on {target}: (backup|primary)"))).to_be_visible()
    expect(page.get_by_label(f"Partition 0 on {source}:")).to_have_count(0)

    row = page.locator(".nodes tr", has_text="n4")
    user.press("Drain", row)
    user.press("Drain", user.dialog)
    expect(row).to_contain_text("drained")
    user.press("End drain", row)
    user.press("End drain", user.dialog)
    expect(row.locator(".pill")).to_have_text("up")


def browses_with_a_limited_token(user: User) -> None:
    user.press("Sign out")
    user.sign_in(user.grid.tokens["write"])
    user.sees("need a token for all spaces")
    expect(user.page.locator(".map .cell.primary")).to_have_count(4)
    user.sees("Healthy", "header")
    expect(user.page.get_by_role("alert").or_(user.page.get_by_label("Events"))).to_have_count(0)
    user.press("Sign out")
    user.sign_in(user.grid.tokens["admin"])


def switches_the_theme(user: User) -> None:
    body = user.page.locator("body")
    light = body.evaluate("body => getComputedStyle(body).backgroundColor")
    user.page.emulate_media(color_scheme="dark")
    expect(body).not_to_have_css("background-color", light)
    user.press("Light")
    expect(body).to_have_css("background-color", light)
    user.press("Dark")


def sees_failures(user: User) -> None:
    user.sees("Healthy", "header")
    user.screenshot("healthy")
    user.grid.processes[1].kill()
    user.sees("Degraded: node down", "header")
    user.sees("n2", "[aria-label=Findings]")
    expect(user.page.locator(".map .cell.down").first).to_be_visible()
    user.sees("No figures")
    user.screenshot("node-down")

    user.grid.processes[2].kill()
    user.grid.processes[3].kill()
    user.sees("Unavailable: no majority", "header")
    user.sees(re.compile("shop.*there is no majority without"), "[aria-label=Findings]")
    user.sees("Unavailable", ".space h3")
    user.sees("Majority lost", "[aria-label=Events]")
    user.screenshot("unavailable")

    user.grid.processes[0].kill()
    user.sees("No answer", "header")
    user.sees("does not answer", ".banner")
    user.screenshot("no-answer")


STEPS = [
    signs_in,
    creates_a_space,
    browses,
    sees_documents_as_they_are,
    watches_traffic_on_another_node,
    moves_replicas,
    browses_with_a_limited_token,
    switches_the_theme,
    sees_failures,
]


def check(grid: Grid, options: Options) -> None:
    grid.start(4)
    errors: list[str] = []
    urls: list[str] = []

    def note(message: ConsoleMessage) -> None:
        # The steps provoke failed calls. Anything else, such as a breach of the page's policy, is an error.
        if message.type in ("error", "warning") and "/v1/" not in message.location["url"]:
            errors.append(message.text)

    expect.set_options(timeout=TIMEOUT_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 860})
        page.on("console", note)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: urls.append(request.url))
        user = User(page, grid, options.screenshots)
        for step in STEPS:
            try:
                step(user)
            finally:
                user.screenshot("last")
                assert not errors, errors
    assert all(url.startswith(f"{grid.nodes[0].url}/") for url in urls), "the console called another origin"
