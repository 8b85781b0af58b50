"""What the manual tells its readers to type."""

import re

from servers import ROOT


def recipe(framework):
    """The patterns that protect it."""
    section = (ROOT / "docs/recipes.md").read_text().split(f"\n## {framework}\n")[1]
    return re.search(r'^approx\.protect "(.*)"$', section, re.MULTILINE)[1]


def example(language):
    """The code for a cluster client."""
    return (ROOT / "docs/clusters.md").read_text().split(f"```{language}\n")[1].split("```")[0]
