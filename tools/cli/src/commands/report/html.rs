//! The report as one page, which loads nothing and runs nothing.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart;
use super::document::Document;
use crate::output::table::Table;

fn table(table: &Table) -> Markup {
    let class = |at: usize| (at < table.name_columns).then_some("name");
    html! {
        @if table.rows.is_empty() {
            p.quiet { (table.otherwise) }
        } @else {
            div.scroll tabindex="0" {
                table {
                    thead { tr { @for (at, name) in table.header.iter().enumerate() { th class=[class(at)] { (name) } } } }
                    tbody {
                        @for row in &table.rows {
                            tr { @for (at, cell) in row.iter().enumerate() { td class=[class(at)] { (cell) } } }
                        }
                    }
                }
            }
        }
    }
}

fn offer(document: &Document) -> Markup {
    html! {
        @if let Some(offer) = &document.offer { p { (offer.remark) } pre { (offer.command) } }
    }
}

fn sections(document: &Document) -> Markup {
    let (code, title) = document.verdict.code_and_title();
    html! {
        @if !document.refusals.is_empty() {
            section.verdict.refusing {
                h2 { "Writes are being refused" }
                @for line in &document.refusals { p { (line) } }
                (offer(document))
            }
        }
        section.verdict.(code) {
            h2 { (title) }
            p { (document.reason) }
            @if !document.commands.is_empty() { pre { (document.commands.join("\n")) } }
        }
        @if !document.problems.is_empty() {
            h2 { "Problems" }
            @for problem in &document.problems {
                p.problem { (problem.what) }
                pre { (problem.remedy.join("\n")) }
            }
        }
        dl {
            @for headline in &document.headlines {
                div { dt { (headline.label) } dd.figure { (headline.figure) } dd.quiet { (headline.detail) } }
            }
        }
        @for remark in &document.remarks { p.caveat { (remark) } }
        @for own in &document.risks { h2 { (own.title) } (table(own)) }
        @if let Some((points, curve)) = &document.curve {
            h2 { (points.title) }
            div.curve { div { (chart::render(curve)) } (table(points)) }
        }
        @for own in &document.tables { h2 { (own.title) } (table(own)) }
        @if document.offer.is_some() && document.refusals.is_empty() {
            h2 { "To free memory" }
            (offer(document))
        }
        @if !document.module_adds.is_empty() {
            h2 { "What the module would add" }
            ul { @for line in &document.module_adds { li { (line) } } }
        }
        @if !document.config_lines.is_empty() {
            h2 { "Config lines for each node" }
            pre #config { (document.config_lines.join("\n")) }
        }
    }
}

pub fn render(document: &Document) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "approx-evict report" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { "approx-evict report" }
                p.quiet { (document.subject) br; (document.provenance) }
                (sections(document))
            }
        }
    };
    page.into_string()
}
