"""Puts the page together. All text is escaped here, and nowhere else."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib import metadata, resources

from sim_harness.replay import table
from sim_harness.replay.outcomes import Outcome
from sim_harness.replay.request import Request
from sim_harness.report import connection, deadlines, summary
from sim_harness.report.charts import Chart, charts, connection_chart
from sim_harness.report.study import Study, study
from sim_harness.runs import Result
from sim_harness.world.site import Scenario

_POLICIES = {
    "joap": "sets the price, and admits through a gate that spaces cars out",
    "wait_limit": "sets the price, and admits while the promised wait is short",
    "greedy": "ignores congestion in its price, and admits a car if its margin covers its own wait",
    "qba": "ignores congestion in its price, and admits while there is a parking place",
    "current": "keeps your own price, and admits while there is a parking place",
    "flat": "keeps the best single price, and admits while there is a parking place",
}


def _tag(name: str, text: str) -> str:
    """Wraps escaped text in an element. `name` may carry attributes, as in "p class=aside"."""
    return f"<{name}>{escape(text)}</{name.split()[0]}>"


def _each(name: str, texts: Iterable[str]) -> str:
    return "".join(_tag(name, text) for text in texts)


def _table(rows: Sequence[Sequence[str]]) -> str:
    body = "".join(f"<tr>{_tag('th scope=row', row[0])}{_each('td', row[1:])}</tr>\n" for row in rows[1:])
    head = f"<thead><tr>{_each('th scope=col', rows[0])}</tr></thead>"
    return f'<div class="scroll" tabindex="0"><table>{head}<tbody>\n{body}</tbody></table></div>'


def _figure(name: str, chart: Chart) -> str:
    heading, caption = _tag(f"h3 id={name}", chart.title), _tag("figcaption", chart.caption)
    return f"<figure>{heading}{chart.svg}{caption}</figure>"


def _connection(found: Study, money: str) -> str:
    if not found.sizes:
        return ""
    others = [each.result for each in found.outcomes]
    return f"""<section id="connection">
<h2>How large a connection do I need?</h2>
{_tag("p", " ".join(connection.advice(found.sizes, found.scenario, found.skip_days, others)))}
<div class="pair">{_figure(*connection_chart(found))}{_table(connection.rows(found.sizes, found.days))}</div>
<p class="aside">Each row is the same replay with another station.max_power_kw. Money is in {money}. What a
connection costs to build or to rent is left out, and so is the rest of the building's load. A slower charge
costs only the waits and the lost sales that it causes.</p>
</section>
"""


def _deadlines(found: Study, money: str) -> str:
    if not found.savings:
        return ""
    return f"""<section id="deadlines">
<h2>What do deadlines save?</h2>
{_tag("p", " ".join(deadlines.advice(found.savings, found.scenario, found.days)))}
{_table(deadlines.rows(found.savings, found.days))}
<p class="aside">Each row is the same replay, whose price may follow the cost and so sell more or less.
Costs are in {money}, and energy is over the same time. Unmet
energy is what drivers asked for, could have taken, and left without.</p>
</section>
"""


def render(found: Study, request: Request, recorded: Result | None, notes: Sequence[str]) -> str:
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    policy, money = found.lead.policy, f"{found.currency} {table.period(found.days)[1]}"
    tiles = "".join(
        f"<div>{_tag('dt', label)}<dd>{_tag('b', ours)} {_tag('span', f'flat: {flat}')}</dd></div>"
        for label, ours, flat in summary.tiles(found)
    )
    figures = "\n".join(_figure(*each) for each in charts(found))
    meanings = " ".join(f"{_tag('b', each.policy)} {_POLICIES[each.policy]}." for each in found.outcomes)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
{_tag("title", f"What {found.scenario.settings.station.id} would have earned")}
<style>
{style}</style>
</head>
<body>
<header>
{_tag("p class=context", summary.heading(found))}
{_tag("h1", summary.headline(found))}
<ul id="verdict">{_each("li", summary.caveats(found, request))}</ul>
<dl>{tiles}</dl>
</header>
<main>
<section class="charts" aria-label="Charts">
{figures}
</section>
<section id="policies">
<h2>Every policy, among the same drivers</h2>
{_table(table.rows([each.result for each in found.outcomes], found.days))}
<p class="aside">Money is in {money}, without VAT. Profit is the cash margin less the wait penalty.
{meanings}</p>
</section>
{_deadlines(found, money)}{_connection(found, money)}<section id="sensitivity">
<h2>How sure is the gain?</h2>
<p>A log cannot show how drivers answer a price. So the replay is repeated with drivers who come as often and
buy the same {found.anchor.energy_kwh:.3g} kWh at {found.anchor.price_per_kwh:.3g} {found.currency}, but
answer any other price otherwise. Gains are those of {policy}, in {money}, with the settings unchanged. Flat
always gets the best price for the true drivers.</p>
{_table(summary.sensitivity(found))}
{_tag("p class=aside", summary.uncertainty(found))}
</section>
<section id="assumptions">
<h2>Assumptions</h2>
<ul>{_each("li", summary.assumptions(found, request))}</ul>
</section>
<section id="inputs">
<h2>What was read</h2>
<ul>{_each("li", [*summary.sources(request, recorded, found), *notes])}</ul>
</section>
</main>
<footer>Made by stationd {escape(metadata.version("stationd"))}, with the controller that runs a real station.
In every run the books and the chargers' meters agreed on energy and revenue.</footer>
</body>
</html>
"""


def write_report(
    request: Request,
    scenario: Scenario,
    outcomes: Sequence[Outcome],
    recorded: Result | None,
    notes: Sequence[str],
) -> None:
    assert request.report
    page = render(study(scenario, request.skip_days, outcomes), request, recorded, notes)
    request.report.write_text(page, encoding="utf-8", errors="replace")  # a file's name may not be Unicode
