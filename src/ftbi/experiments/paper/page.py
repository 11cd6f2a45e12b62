"""The claims and the figures as one HTML file that works offline."""

import base64
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from .claims import Claim

if TYPE_CHECKING:
    from .figures import Exhibit

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .875rem; min-width: 46rem; }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem;
         border-bottom: 1px solid #ddd; }
tbody th { background: #f1f3f5; }
td:last-child { white-space: nowrap; font-weight: 600; }
.holds { color: #00694c; } .does-not-hold { color: #b3261e; } .unclear { color: #8a5a00; }
figure { margin: 2.5rem 0; } img { width: 100%; min-width: 40rem; }
figcaption, small, .not-run { color: #555; }
"""


def _claim_rows(claims: Sequence[Claim]) -> str:
    rows, data = [], None
    for claim in claims:
        if claim.data != data:
            data = claim.data
            rows.append(f'<tr><th colspan="3">{escape(data)}</th></tr>')
        rows.append(
            f"<tr><td>{escape(claim.claim)}<br><small>{escape(claim.test)}</small></td>"
            f"<td>{escape(claim.measured)}</td>"
            f'<td class="{claim.verdict.replace(" ", "-")}">{claim.verdict}</td></tr>'
        )
    return "\n".join(rows)


def _figure(exhibit: "Exhibit") -> str:
    image = base64.b64encode(exhibit.svg).decode()
    return (
        f'<figure><div class="scroll"><img alt="{escape(exhibit.title)}" '
        f'src="data:image/svg+xml;base64,{image}"></div><figcaption>{escape(exhibit.caption)} '
        f"The numbers are in <code>{exhibit.name}.csv</code>.</figcaption></figure>"
    )


def render(
    summary: str, notes: Sequence[str], claims: Sequence[Claim], exhibits: Sequence["Exhibit"]
) -> str:
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The FTBI paper's experiments, run again</title>
<style>{_STYLE}</style>
<h1>The FTBI paper's experiments, run again</h1>
<p>Muñoz Medina, Vassilvitskii and Yin, <cite>Online Learning for Non-Stationary A/B Tests</cite>,
arXiv 1802.05315. <strong>{escape(summary)}</strong></p>
<ul>{"".join(f"<li>{escape(note)}</li>" for note in notes)}</ul>
<h2>Claims</h2>
<p>The paper's figures give no numbers, so the test under each claim is ours. Values divided by
slashes follow the points of the matching figure, from left to right.</p>
<div class="scroll"><table>
<thead><tr><th>The paper's claim, and our test</th><th>Measured</th><th>Verdict</th></tr></thead>
<tbody>{_claim_rows(claims)}</tbody>
</table></div>
<h2>Figures</h2>
<p>The paper compares FTBI with ANH, whose details it leaves open: those here are ours. The
<code>auto</code> policy is not in the paper.</p>
{"".join(_figure(exhibit) for exhibit in exhibits)}
</html>
"""
