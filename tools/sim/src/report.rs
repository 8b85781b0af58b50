//! Miss ratios as a table, a CSV file and SVG curves.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

use crate::geometric_mean;
use crate::simulate::Score;
use crate::size::Size;

const ADAPTIVE: &str = "approx adaptive";

#[derive(Debug, Clone, Copy)]
pub struct Speed {
    pub requests_per_second: f64,
    pub p99_us: f64,
    /// For each request.
    pub server_cpu_ns: f64,
}

#[derive(Debug, Clone)]
pub struct Row {
    pub trace: String,
    pub size: Size,
    /// Of the trace's footprint.
    pub share: f64,
    /// Whether the cache was full for most of the trace.
    pub is_warm: bool,
    /// The miss ratio of a cache without a limit.
    pub unavoidable: f64,
    pub policy: String,
    pub score: Score,
    /// These two are for live runs only.
    pub memory: Option<u64>,
    pub speed: Option<Speed>,
}

pub(crate) fn distinct<'a, T: PartialEq>(rows: &'a [Row], part: impl Fn(&'a Row) -> T) -> Vec<T> {
    rows.iter().map(part).fold(Vec::new(), |mut seen, value| {
        if !seen.contains(&value) {
            seen.push(value);
        }
        seen
    })
}

pub(crate) fn percent(share: f64) -> f64 {
    (share * 1e8).round() / 1e6
}

impl Row {
    /// Belady's rule needs the future, so it is no rival. Under a server's `maxmemory`, its own
    /// policies are the only ones, if they were run.
    fn is_rival(&self, of: &Self) -> bool {
        let is_servers = of.speed.is_some() && matches!(of.size, Size::Maxmemory(_));
        !self.policy.starts_with("approx ")
            && self.policy != "Belady"
            && (self.speed.is_some() || !is_servers)
    }

    /// The columns of the CSV file, with null for an empty cell.
    pub fn to_json(&self) -> serde_json::Value {
        let field = |(name, cell): (&str, String)| match name {
            "trace" | "policy" => (name.to_string(), cell.into()),
            _ => (name.into(), cell.parse().unwrap_or(serde_json::Value::Null)),
        };
        COLUMNS.into_iter().zip(self.cells()).map(field).collect::<serde_json::Map<_, _>>().into()
    }

    fn cells(&self) -> [String; 9] {
        let optional =
            |value: Option<f64>| value.map_or(String::new(), |value| format!("{value:.0}"));
        [
            self.trace.clone(),
            percent(self.share).to_string(),
            self.policy.clone(),
            format!("{:.4}", self.score.miss_ratio()),
            format!("{:.4}", self.score.byte_miss_ratio()),
            optional(self.memory.map(|bytes| bytes as f64)),
            optional(self.speed.map(|speed| speed.requests_per_second)),
            optional(self.speed.map(|speed| speed.p99_us)),
            optional(self.speed.map(|speed| speed.server_cpu_ns)),
        ]
    }
}

const COLUMNS: [&str; 9] = [
    "trace",
    "cache_percent",
    "policy",
    "miss_ratio",
    "byte_miss_ratio",
    "used_memory",
    "requests_per_second",
    "p99_us",
    "server_cpu_ns",
];

/// Markdown that also lines up as plain text.
pub fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let escaped = |cell: &str| {
        cell.chars()
            .flat_map(|c| "\\|<>[]`*&".contains(c).then_some('\\').into_iter().chain([c]))
            .collect()
    };
    let mut lines: Vec<Vec<String>> =
        vec![header.iter().map(|cell| escaped(cell)).collect(), vec!["---".into(); header.len()]];
    lines.extend(rows.iter().map(|row| row.iter().map(|cell| escaped(cell)).collect()));
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    lines.iter().fold(String::new(), |mut text, line| {
        line.iter()
            .zip(&widths)
            .for_each(|(cell, width)| write!(text, "| {cell:width$} ").unwrap_or(()));
        text + "|\n"
    })
}

/// One trace at one size: adaptive, and the rival that missed least.
pub(crate) struct Contest<'a> {
    pub ours: &'a Row,
    pub rival: &'a Row,
    lfu: Option<&'a Row>,
}

impl Contest<'_> {
    pub fn ratio(&self) -> f64 {
        self.ours.score.miss_ratio() / self.rival.score.miss_ratio()
    }

    /// Of the misses beyond those of a cache without a limit. `None` if either has none.
    pub fn avoidable_ratio(&self) -> Option<f64> {
        let [ours, rivals] =
            [self.ours, self.rival].map(|row| row.score.miss_ratio() - row.unavoidable);
        (ours > 0.0 && rivals > 0.0).then(|| ours / rivals)
    }

    /// On a live server, its CPU and its p99 over allkeys-lfu's.
    pub fn costs(&self) -> Option<[f64; 2]> {
        let (own, native) = self.ours.speed.zip(self.lfu?.speed)?;
        Some([own.server_cpu_ns / native.server_cpu_ns, own.p99_us / native.p99_us])
    }
}

pub(crate) fn contests(rows: &[Row]) -> Vec<Contest<'_>> {
    let cases = rows.chunk_by(|a, b| (&a.trace, a.size) == (&b.trace, b.size));
    cases
        .filter_map(|case| {
            let named = |policy: &str| case.iter().find(|row| row.policy == policy);
            let rivals = case.iter().filter(|row| row.is_rival(&case[0]));
            let rival =
                rivals.min_by(|a, b| a.score.miss_ratio().total_cmp(&b.score.miss_ratio()))?;
            Some(Contest { ours: named(ADAPTIVE)?, rival, lfu: named("allkeys-lfu") })
        })
        .collect()
}

/// Adaptive's misses against the best rival's and, on a live server, its cost against allkeys-lfu's.
fn summary(rows: &[Row]) -> String {
    let mut header = vec![
        "trace",
        "cache",
        "adaptive",
        "best rival",
        "its miss ratio",
        "no limit",
        "ratio",
        "beyond no limit",
    ];
    if rows.iter().any(|row| row.speed.is_some()) {
        header.extend(["CPU / allkeys-lfu", "p99 / allkeys-lfu"]);
    }
    let line = |words: [String; 6], ratios: &[f64]| {
        words.into_iter().chain(ratios.iter().map(|ratio| format!("{ratio:.3}"))).collect()
    };
    let (contests, mut lines) = (contests(rows), Vec::new());
    for size in distinct(rows, |row| row.size) {
        let mut all_ratios = Vec::new();
        for contest @ Contest { ours, rival, .. } in
            contests.iter().filter(|own| own.ours.size == size)
        {
            let mut ratios = vec![contest.ratio(), contest.avoidable_ratio().unwrap_or(1.0)];
            ratios.extend(contest.costs().into_iter().flatten());
            let [own, rivals, floor] =
                [ours.score.miss_ratio(), rival.score.miss_ratio(), ours.unavoidable]
                    .map(|ratio| format!("{ratio:.4}"));
            lines.push(line(
                [ours.trace.clone(), size.to_string(), own, rival.policy.clone(), rivals, floor],
                &ratios,
            ));
            all_ratios.push(ratios);
        }
        let mean = |at| geometric_mean(all_ratios.iter().map(|ratios| ratios[at]));
        let means: Vec<_> = (0..header.len() - 6).map(mean).collect();
        lines.push(line(
            ["geometric mean", &size.to_string(), "", "", "", ""].map(String::from),
            &means,
        ));
    }
    table(&header, &lines)
}

/// Writes `<name>.md`, `.csv` and `.svg` in `directory`.
pub fn write(rows: &[Row], directory: &Path, name: &str) -> Result<()> {
    let path = |extension| directory.join(name).with_extension(extension);
    let cells: Vec<_> = rows.iter().map(|row| row.cells().to_vec()).collect();
    let text = format!("{}\n{}", table(&COLUMNS, &cells), summary(rows));
    std::fs::write(path("md"), &text)
        .with_context(|| format!("cannot write in {}", directory.display()))?;
    let mut csv = csv::Writer::from_path(path("csv"))?;
    csv.write_record(COLUMNS)?;
    for mut row in cells {
        // A spreadsheet would run such a name as a formula.
        if row[0].starts_with(['=', '+', '-', '@']) {
            row[0].insert(0, '\'');
        }
        csv.write_record(row)?;
    }
    csv.flush()?;
    plot(rows, &path("svg"))
}

/// Colours that stay apart for the colour-blind.
fn line_style(policy: &str) -> Option<ShapeStyle> {
    let colour = match policy {
        ADAPTIVE => RGBColor(213, 94, 0),
        "approx 2q" => RGBColor(230, 159, 0),
        "allkeys-lru" | "approx lru" => RGBColor(86, 180, 233),
        "allkeys-lfu" | "approx lfu" => RGBColor(0, 114, 178),
        "exact LRU" => RGBColor(0, 158, 115),
        "Belady" => RGBColor(150, 150, 150),
        _ => return None,
    };
    Some(colour.filled().stroke_width(if policy == ADAPTIVE { 3 } else { 1 }))
}

fn plot(rows: &[Row], path: &Path) -> Result<()> {
    let (traces, is_live) =
        (distinct(rows, |row| &row.trace), rows.iter().any(|row| row.speed.is_some()));
    let policies = distinct(rows, |row| row.policy.as_str());
    let shown = policies
        .into_iter()
        .filter(|policy| !is_live || !matches!(*policy, "approx lru" | "approx lfu"));
    let lines: Vec<_> = shown.filter_map(|policy| Some((policy, line_style(policy)?))).collect();
    // One panel for each trace, and one for the legend.
    let grid = ((traces.len() + 1).div_ceil(3), 3.min(traces.len() + 1));
    let canvas =
        SVGBackend::new(path, (320 * grid.1 as u32, 260 * grid.0 as u32)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels = canvas.split_evenly(grid);
    for (trace, panel) in traces.iter().zip(&panels) {
        let points = |policy: &str| -> Vec<_> {
            let own = rows.iter().filter(|row| row.trace == **trace && row.policy == policy);
            own.map(|row| (percent(row.share), row.score.miss_ratio())).collect()
        };
        let all: Vec<_> = lines.iter().flat_map(|(policy, _)| points(policy)).collect();
        let widest = all.iter().map(|point| point.0).fold(0.0, f64::max);
        let (low, high) = all
            .iter()
            .fold((1.0f64, 0.0f64), |(low, high), point| (low.min(point.1), high.max(point.1)));
        let mut chart = ChartBuilder::on(panel);
        chart
            .caption(trace, ("sans-serif", 18))
            .margin(10)
            .x_label_area_size(36)
            .y_label_area_size(52);
        let mut chart = chart.build_cartesian_2d(0.0..widest * 1.05, low * 0.97..high * 1.02)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .x_labels(6)
            .y_labels(6)
            .label_style(("sans-serif", 13));
        mesh.x_desc("cache, % of footprint").y_desc("miss ratio").draw()?;
        for (policy, style) in lines.iter().rev() {
            chart.draw_series(LineSeries::new(points(policy), *style).point_size(2))?;
        }
    }
    for ((policy, style), y) in lines.iter().zip((60..).step_by(24)) {
        panels[traces.len()].draw(&PathElement::new([(60, y + 6), (95, y + 6)], *style))?;
        panels[traces.len()].draw(&Text::new(*policy, (105, y), ("sans-serif", 16)))?;
    }
    Ok(canvas.present()?)
}
