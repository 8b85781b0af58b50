//! Runs each `console` block of the README and the manual, and compares what it prints.
//!
//! The word after `console` names the server. The blocks of a page that name the same one run on it in
//! turn. A line of `...` stands for any lines. With APPROX_REWRITE_EXAMPLES set, output that differs is
//! written to the page.

mod servers;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Server, module_path, project_root};

use crate::{TOOL, outcome};

const ADDRESS: &str = "127.0.0.1:6379";
const BUILT_MODULE: &str = "$PWD/target/release/libapprox_evict.so";

/// Its words and its numbers, in turn. Spacing is left out, since it follows the numbers' widths.
fn parts(line: &str) -> (String, Vec<f64>) {
    let line = line.replace(',', "");
    let is_figure = |c: char| c.is_ascii_digit() || c == '.';
    let numbers = line.split(|c| !is_figure(c)).filter_map(|text| text.parse().ok());
    (line.replace(|c| is_figure(c) || c == ' ', ""), numbers.collect())
}

/// Samples and traffic move a figure from run to run, so it may differ by this share of the one shown.
fn matches(shown: &[&str], printed: &[&str], tolerance: f64) -> bool {
    match (shown.split_first(), printed.split_first()) {
        (Some((&"...", rest)), _) => {
            (0..=printed.len()).any(|at| matches(rest, &printed[at..], tolerance))
        }
        (Some((line, rest)), Some((other, others))) => {
            let ((words, numbers), (other_words, other_numbers)) = (parts(line), parts(other));
            let are_near =
                numbers.iter().zip(&other_numbers).all(|(a, b)| (a - b).abs() <= a * tolerance);
            words == other_words
                && numbers.len() == other_numbers.len()
                && are_near
                && matches(rest, others, tolerance)
        }
        (line, other) => line.is_none() && other.is_none(),
    }
}

fn printed_by(line: &str, server: &Server) -> String {
    let address = format!("127.0.0.1:{}", server.port);
    let line =
        line.replace(ADDRESS, &address).replace(BUILT_MODULE, module_path().to_str().unwrap());
    let words = shlex::split(&line).unwrap();
    let mut command = match words[0].as_str() {
        "approx-evict" => Command::new(TOOL),
        "redis-cli" => Command::new(Flavor::Redis8.cli()),
        other => Command::new(other),
    };
    if words[0] == "redis-cli" {
        command.args(["-p", &server.port.to_string()]);
    }
    let folder = server.path("");
    let (Ok(printed) | Err(printed)) = outcome(command.args(&words[1..]).current_dir(folder));
    printed.replace(&address, ADDRESS)
}

/// Returns the page with the true output in place of any that differs.
fn corrected(page: &str) -> String {
    let mut servers = BTreeMap::new();
    let mut block = |block: &str| {
        let Some((kind, body)) =
            block.strip_prefix("console").and_then(|rest| rest.split_once("\n$ "))
        else {
            return block.to_string();
        };
        let (server, tolerance) =
            servers.entry(kind.to_string()).or_insert_with(|| servers::start(kind.trim()));
        let examples = body.trim_end().split("\n$ ").map(|example| {
            let (line, shown) = example.split_once('\n').unwrap_or((example, ""));
            let printed = printed_by(line, server);
            let [shown_lines, printed_lines] =
                [shown, &printed].map(|text| Vec::from_iter(text.lines()));
            let output = if matches(&shown_lines, &printed_lines, *tolerance) {
                shown
            } else {
                printed.trim_end()
            };
            format!("$ {line}\n{output}\n")
        });
        format!("console{kind}\n{}", String::from_iter(examples))
    };
    Vec::from_iter(page.split("```").map(&mut block)).join("```")
}

fn check(path: &Path) -> usize {
    let page = fs::read_to_string(path).unwrap();
    let corrected = corrected(&page);
    if corrected != page && std::env::var_os("APPROX_REWRITE_EXAMPLES").is_some() {
        fs::write(path, corrected).unwrap();
    } else {
        let news: Vec<_> = corrected.lines().filter(|line| !page.contains(line)).collect();
        assert!(
            corrected == page,
            "an example of {} printed:\n{}",
            path.display(),
            news.join("\n")
        );
    }
    page.matches("\n$ ").count()
}

#[test]
fn the_readme_shows_what_the_tool_prints() {
    assert!(check(&project_root().join("README.md")) >= 9);
}

#[test]
fn the_manual_shows_what_its_commands_print() {
    let files =
        fs::read_dir(project_root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = files.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    assert!(pages.map(|path| check(&path)).sum::<usize>() >= 10);
}

#[test]
fn other_words_or_figures_do_not_match() {
    let shown = ["freed 4.0 MB in 1,000 keys", "..."];
    assert!(matches(&shown, &["freed  4.1 MB in 990 keys", "more"], 0.05));
    for printed in ["freed 4.0 KB in 1,000 keys", "freed 4.0 MB in 900 keys", ""] {
        assert!(!matches(&shown, &[printed], 0.05));
    }
}
