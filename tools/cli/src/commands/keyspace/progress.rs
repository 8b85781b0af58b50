//! A progress bar on a terminal, and stopping early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// The bar is drawn on standard error, and only if that is a terminal.
pub struct Progress {
    bar: ProgressBar,
    is_stopped: Arc<AtomicBool>,
}

impl Progress {
    pub fn new() -> Result<Self> {
        let style =
            ProgressStyle::with_template("{prefix} [{bar:30}] {percent}%, {eta} left  {msg}")?;
        let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
        Ok(Self { bar: bar.with_finish(ProgressFinish::AndClear), is_stopped: Arc::default() })
    }

    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden(), is_stopped: Arc::default() }
    }

    /// From now on, the first SIGINT or SIGTERM only stops the work, and a second ends the process.
    /// SIGHUP only ever stops the work, since a terminal that closes sends it twice.
    pub fn stop_on_signals(&self) -> Result<()> {
        signal_hook::flag::register(SIGHUP, self.is_stopped.clone())?;
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 1, self.is_stopped.clone())?;
            signal_hook::flag::register(signal, self.is_stopped.clone())?;
        }
        Ok(())
    }

    pub fn begin(&self, stage: &'static str) {
        self.bar.reset();
        self.bar.set_prefix(stage);
        self.bar.set_length(0);
    }

    pub fn lengthen(&self, keys: f64) {
        self.bar.inc_length(keys as u64);
    }

    pub fn advance(&self, keys: usize) {
        self.bar.inc(keys as u64);
    }

    pub fn describe(&self, text: String) {
        self.bar.set_message(text);
    }

    /// Call it before printing anything else.
    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }
}
