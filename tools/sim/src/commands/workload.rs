//! The traces and cache sizes that a command is given, and working through them.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::report::Row;
use crate::simulate::{MAX_BELADY_STEPS, Score};
use crate::size::Size;
use crate::trace::{ReadOptions, Trace, synthetic_traces, twitter_traces};
use crate::{can_allocate, cores, on_cores};

/// With fewer keys, chance and the module's fixed memory outweigh its choices.
const FEWEST_TELLING_KEYS: u64 = 1000;
/// A cache that takes more of a trace's reads than this to fill is not warm.
const MOST_WARMING_SHARE: f64 = 0.5;
/// What one case takes at most: in all, for each key of the trace, and for each that is cached.
const CASE_BYTES: (usize, usize, usize) = (8 << 20, 20, 200);
/// A thread's stack, and the address space that the allocator sets aside for it.
const THREAD_BYTES: usize = 132 << 20;

#[derive(clap::Args)]
pub struct Workload {
    /// Trace files: plain, gz, xz or zst, or - for standard input. Synthetic workloads, if none is given
    traces: Vec<PathBuf>,
    /// Cache sizes: percentages of a trace's footprint, or a maxmemory such as 8gb
    #[arg(long, value_delimiter = ',', default_value = "2,5,10,20")]
    sizes: Vec<Size>,
    /// Use synthetic workloads modelled on five of Twitter's clusters, with writes and TTLs
    #[arg(long, conflicts_with = "traces")]
    synthetic_twitter: bool,
    #[command(flatten)]
    options: ReadOptions,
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
    pub size: Size,
    share: f64,
    warming_share: Option<f64>,
    bar: &'a ProgressBar,
}

impl Case<'_> {
    pub fn note_run(&self, policy: &str) {
        self.bar.set_message(self.trace.name.clone());
        self.bar.inc(1);
        if self.bar.is_hidden() {
            let (done, all) = (self.bar.position(), self.bar.length().unwrap_or(0));
            eprintln!("{done} of {all}: {} at {}, {policy}", self.trace.name, self.size);
        }
    }

    /// With no figures of a live run.
    pub fn row(&self, policy: String, score: Score) -> Row {
        self.note_run(&policy);
        Row {
            trace: self.trace.name.clone(),
            size: self.size,
            share: self.share,
            is_warm: self.is_warm(),
            unavoidable: self.trace.unavoidable_misses as f64 / self.trace.len as f64,
            policy,
            score,
            memory: None,
            speed: None,
        }
    }

    fn is_warm(&self) -> bool {
        self.warming_share.is_some_and(|share| share <= MOST_WARMING_SHARE)
    }

    fn cached_keys(&self) -> u64 {
        (self.trace.sizes.len() as f64 * self.share.min(1.0)) as u64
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

/// Of one trace.
fn warn_of_sizes(cases: &[Case<'_>]) {
    let name = &cases[0].trace.name;
    if let Some(case) = cases.iter().rfind(|case| case.cached_keys() < FEWEST_TELLING_KEYS) {
        eprintln!(
            "warning: {name}: a cache of {} holds about {} keys, and one of under {FEWEST_TELLING_KEYS} is too small to judge; \
             use a longer trace or larger --sizes",
            case.size,
            case.cached_keys()
        );
    }
    for case in cases.iter().filter(|case| !case.is_warm()) {
        let filling = case.warming_share.map_or("it never fills".into(), |share| {
            format!("it is full only after {:.0}% of the reads", 100.0 * share)
        });
        eprintln!(
            "warning: {name}: the trace is too short to warm a cache of {}: {filling}",
            case.size
        );
    }
}

impl Workload {
    pub fn load(&self) -> Result<Vec<Trace>> {
        let mut traces = match self.traces.is_empty() {
            true if self.synthetic_twitter => twitter_traces(&self.options)?,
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
        sizes.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        sizes.dedup();
        let bar = &progress_bar(Some((traces.len() * sizes.len()) as u64 * runs), "{pos}/{len}");
        let case = |trace, size: Size| Case {
            trace,
            size,
            share: size.share(trace),
            warming_share: size.warming_share(trace),
            bar,
        };
        let pairs = traces.iter().flat_map(|trace| sizes.iter().map(move |&size| (trace, size)));
        let cases: Vec<_> = pairs.map(|(trace, size)| case(trace, size)).collect();
        cases.chunks(sizes.len()).for_each(warn_of_sizes);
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
