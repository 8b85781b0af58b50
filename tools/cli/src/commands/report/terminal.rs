//! The report as plain text.

use super::document::Document;
use super::tables::Table;

/// The page has them all.
const MAX_ROWS: usize = 15;
/// A longer name pushes its own row out, and not the whole table.
const MAX_ALIGNED_WIDTH: usize = 48;

fn table(table: &Table) -> Vec<String> {
    if table.rows.is_empty() {
        return vec![table.otherwise.clone()];
    }
    let header: Vec<_> = table.header.iter().map(|&name| name.into()).collect();
    let rows = || [&header].into_iter().chain(table.rows.iter().take(MAX_ROWS));
    let width = |at: usize| {
        rows().map(|row| row[at].chars().count().min(MAX_ALIGNED_WIDTH)).max().unwrap_or(0)
    };
    let cell = |(at, cell): (usize, &String)| match at < table.name_columns {
        true => format!("{cell:<0$}", width(at)),
        false => format!("{cell:>0$}", width(at)),
    };
    let lines = rows().map(|row| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  "));
    let more = (table.rows.len() > MAX_ROWS)
        .then(|| format!("and {} more, which --html shows", table.rows.len() - MAX_ROWS));
    lines.chain(more).collect()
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
    let mut sections = vec![
        (title.as_str(), verdict.collect()),
        ("Problems", problems.collect()),
        (document.subject.as_str(), headlines.chain(document.remarks.clone()).collect()),
    ];
    let points = document.curve.iter().map(|(points, _)| points);
    let tables = document.risks.iter().chain(points).chain(&document.tables);
    sections.extend(tables.map(|own| (own.title, table(own))));
    sections.push(("Config lines for each node", document.config_lines.clone()));
    sections.push(("What the module would add", document.module_adds.clone()));
    let section = |(title, lines): (&str, Vec<String>)| {
        lines.iter().fold(title.to_string(), |text, line| format!("{text}\n  {}", line.trim_end()))
    };
    sections
        .into_iter()
        .filter(|(_, lines)| !lines.is_empty())
        .map(section)
        .collect::<Vec<_>>()
        .join("\n\n")
}
