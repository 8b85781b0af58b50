//! The traces and cache sizes that a command is given, and working through them.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::simulate::MAX_BELADY_STEPS;
use crate::trace::{ReadOptions, Trace, synthetic_traces};
use crate::{can_allocate, cores, on_cores};

/// With fewer keys, chance and the module's fixed memory outweigh its choices.
const FEWEST_TELLING_KEYS: u64 = 1000;
/// What one case takes at most: in all, for each key of the trace, and for each that is cached.
const CASE_BYTES: (usize, usize, usize) = (8 << 20, 16, 200);
/// A thread's stack, and the address space that the allocator sets aside for it.
const THREAD_BYTES: usize = 132 << 20;

#[derive(clap::Args)]
pub struct Workload {
    /// Trace files: plain, gz, xz or zst, or - for standard input. Synthetic workloads, if none is given
    traces: Vec<PathBuf>,
    /// Cache sizes, as percentages of a trace's footprint
    #[arg(long, value_delimiter = ',', default_value = "2,5,10,20", value_parser = percentage)]
    sizes: Vec<f64>,
    #[command(flatten)]
    options: ReadOptions,
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let percent =
        text.trim_end_matches('%').parse().ok().filter(|percent| (0.001..=100.0).contains(percent));
    percent.map(|percent: f64| percent / 100.0).ok_or("expected a percentage from 0.001 to 100")
}

/// Drawn only on a terminal.
fn progress_bar(len: Option<u64>, counts: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(&format!("{{wide_bar}} {counts} {{elapsed}} {{msg:24!}}"));
    len.map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style.expect("a valid template"))
}

fn read(path: &Path, options: &ReadOptions) -> Result<Trace> {
    let bar = progress_bar(None, "{bytes}").with_message("reading");
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let trace = match path == Path::new("-") {
        true => Trace::read("stdin", bar.wrap_read(std::io::stdin()), options),
        false => File::open(path).map_err(Into::into).and_then(|file| {
            bar.set_length(file.metadata()?.len());
            Trace::read(&name, bar.wrap_read(file), options)
        }),
    };
    bar.finish_and_clear();
    trace.with_context(|| format!("cannot read {}", path.display()))
}

/// One trace at one size.
pub struct Case<'a> {
    pub trace: &'a Trace,
    pub share: f64,
    bar: &'a ProgressBar,
}

impl Case<'_> {
    pub fn note_run(&self, policy: &str) {
        self.bar.set_message(self.trace.name.clone());
        self.bar.inc(1);
        if self.bar.is_hidden() {
            let (done, all) = (self.bar.position(), self.bar.length().unwrap_or(0));
            eprintln!(
                "{done} of {all}: {} at {}%, {policy}",
                self.trace.name,
                crate::report::percent(self.share)
            );
        }
    }

    fn cached_keys(&self) -> u64 {
        (self.trace.sizes.len() as f64 * self.share) as u64
    }

    fn most_bytes(&self) -> usize {
        let (trace, (fixed, per_key, per_cached)) = (self.trace, CASE_BYTES);
        let belady = if trace.steps <= MAX_BELADY_STEPS { 4 * trace.steps as usize } else { 0 };
        // A policy that prefers small values holds more than its share of the keys.
        let cached = (4 * self.cached_keys() as usize).min(trace.sizes.len());
        let largest_value = trace.sizes.iter().copied().max().unwrap_or(0) as usize;
        fixed + trace.sizes.len() * per_key + cached * per_cached + belady + 3 * largest_value
    }
}

impl Workload {
    pub fn load(&self) -> Result<Vec<Trace>> {
        let mut traces = match self.traces.is_empty() {
            true => synthetic_traces(&self.options)?,
            false => {
                self.traces.iter().map(|path| read(path, &self.options)).collect::<Result<_>>()?
            }
        };
        for at in 0..traces.len() {
            if traces[..at].iter().any(|earlier| earlier.name == traces[at].name) {
                traces[at].name += &format!(" ({})", at + 1);
            }
            let trace @ Trace { name, len, sizes, notes, .. } = &traces[at];
            eprintln!("{name}: {len} requests, {} keys, {} bytes", sizes.len(), trace.footprint());
            notes.iter().for_each(|note| eprintln!("warning: {name}: {note}"));
        }
        Ok(traces)
    }

    /// `run` notes about `runs` runs of each case.
    pub fn each_case<R: Send>(
        &self,
        runs: u64,
        run: impl Fn(&Case<'_>) -> Vec<R> + Sync,
    ) -> Result<Vec<R>> {
        let (traces, mut sizes) = (self.load()?, self.sizes.clone());
        sizes.sort_by(f64::total_cmp);
        sizes.dedup();
        let bar = &progress_bar(Some((traces.len() * sizes.len()) as u64 * runs), "{pos}/{len}");
        let cases = traces
            .iter()
            .flat_map(|trace| sizes.iter().map(move |&share| Case { trace, share, bar }));
        let cases: Vec<_> = cases.collect();
        for cases in cases.chunks(sizes.len()) {
            if let Some(case) = cases.iter().rfind(|case| case.cached_keys() < FEWEST_TELLING_KEYS)
            {
                eprintln!(
                    "warning: {}: a cache of {}% holds about {} keys, and one of under {FEWEST_TELLING_KEYS} is too small to judge; \
                     use a longer trace or larger --sizes",
                    case.trace.name,
                    crate::report::percent(case.share),
                    case.cached_keys()
                );
            }
        }
        let needed = cases.iter().map(Case::most_bytes).max().unwrap_or(0);
        let workers = (1..=cores())
            .rfind(|workers| can_allocate(workers * needed + (workers - 1) * THREAD_BYTES));
        ensure!(
            workers.is_some(),
            "out of memory: a run needs about {} MB more; use --requests to take a part",
            needed >> 20
        );
        let rows = on_cores(workers.unwrap_or(1), &cases, run);
        bar.finish_and_clear();
        Ok(rows.into_iter().flatten().collect())
    }
}
