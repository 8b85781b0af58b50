//! The report as plain text.

use super::document::Document;
use crate::output::table::{Table, section};

/// The page has them all.
const MAX_ROWS: usize = 15;

fn table(table: &Table) -> Vec<String> {
    let mut lines = table.lines(MAX_ROWS);
    if table.rows.len() > MAX_ROWS {
        lines.push(format!("and {} more, which --html shows", table.rows.len() - MAX_ROWS));
    }
    lines
}

pub fn render(document: &Document) -> String {
    let width = document.headlines.iter().map(|headline| headline.label.len()).max().unwrap_or(0);
    let headlines = document
        .headlines
        .iter()
        .map(|line| format!("{:width$}  {:>8}  {}", line.label, line.figure, line.detail));
    let problems = document.problems.iter().flat_map(|problem| {
        [problem.what.clone()]
            .into_iter()
            .chain(problem.remedy.iter().map(|line| format!("  {line}")))
    });
    let verdict = [document.reason.clone()].into_iter().chain(document.commands.clone());
    let title = format!("Verdict: {}", document.verdict.code_and_title().1);
    let offer = document.offer.iter().flat_map(|own| [own.remark.clone(), own.command.clone()]);
    let mut refusals = document.refusals.clone();
    let mut to_free = Vec::new();
    if refusals.is_empty() { &mut to_free } else { &mut refusals }.extend(offer);
    let mut sections = vec![
        ("Writes are being refused", refusals),
        (title.as_str(), verdict.collect()),
        ("Problems", problems.collect()),
        (document.subject.as_str(), headlines.chain(document.remarks.clone()).collect()),
    ];
    let points = document.curve.iter().map(|(points, _)| points);
    let tables = document.risks.iter().chain(points).chain(&document.tables);
    sections.extend(tables.map(|own| (own.title, table(own))));
    sections.push(("To free memory", to_free));
    sections.push(("Config lines for each node", document.config_lines.clone()));
    sections.push(("What the module would add", document.module_adds.clone()));
    sections
        .into_iter()
        .filter(|(_, lines)| !lines.is_empty())
        .map(|(title, lines)| section(title, &lines))
        .collect::<Vec<_>>()
        .join("\n\n")
}
