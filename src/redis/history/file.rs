//! The history's file, beside the server's own.
//!
//! It is written whenever the server has written a snapshot, by the same process: so by a child,
//! unless the server itself is blocked in SAVE or shutting down. Any trouble costs only the history.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter};

use crate::evict::{Batch, Host};
use crate::policy::History;
use crate::redis::api::{Ctx, notice, warn};
use crate::redis::keyspace::{Dataset, Keyspace, ScanState};

/// In the server's working directory.
const FILE: &str = "approx-history.bin";
/// A history that knows fewer than one in ten of this many keys is about other data.
const KEYS_CHECKED: usize = 200;

/// `in_child` keeps a SAVE and a background rewrite of the AOF from sharing a temporary file.
pub fn save(history: &History, in_child: bool) {
    let temporary = if in_child { "temp-approx-history-child" } else { "temp-approx-history" };
    let write = || {
        let file = File::create(temporary)?;
        history.save(BufWriter::with_capacity(1 << 16, &file))?;
        file.sync_all()?;
        fs::rename(temporary, FILE)
    };
    if let Err(error) = write() {
        let _ = fs::remove_file(temporary);
        warn(&format!("the access history was not saved to {FILE}: {error}"));
    }
}

/// For when the server has loaded its data. `fresh` is the history that it would otherwise use.
pub fn restore(ctx: Ctx<'_>, dataset: &mut Dataset, fresh: &History) -> Option<History> {
    let checked = read(dataset.server.clock.now_ms()).and_then(|mut saved| {
        saved.set_morris(fresh.morris());
        saved.treat_spaces_as(fresh);
        let stale = || io::Error::other("it describes other keys than those loaded");
        if knows_the_keys(ctx, dataset, &saved) { Ok(saved) } else { Err(stale()) }
    });
    match &checked {
        Ok(_) => notice(&format!("the access history was restored from {FILE}")),
        Err(error) => warn(&format!("starting with no access history; {FILE}: {error}")),
    }
    checked.ok()
}

fn read(now_ms: f64) -> io::Result<History> {
    // Opening a pipe would wait for a writer.
    if !fs::metadata(FILE)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    History::load(BufReader::with_capacity(1 << 16, File::open(FILE)?), now_ms)
}

fn knows_the_keys(ctx: Ctx<'_>, dataset: &mut Dataset, history: &History) -> bool {
    let (mut scan, mut batch) = (ScanState::default(), Batch::default());
    let mut host = Keyspace::new(ctx, dataset, &mut scan, None);
    for _ in 0..KEYS_CHECKED {
        if host.scan(&|_| true, &mut batch).wrapped || batch.len() >= KEYS_CHECKED {
            break;
        }
    }
    let known =
        batch.samples().filter(|sample| history.knows(history.hasher().hash_key(sample.key)));
    known.count() * 10 >= batch.len()
}
