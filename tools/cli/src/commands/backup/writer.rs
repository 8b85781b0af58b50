//! Writing a backup as the keys go.
//!
//! The rule: a primary's next keys are deleted only once its last ones are in the file. If they cannot
//! be written, they are put back.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use signal_hook::consts::SIGXFSZ;

use super::format::{self, SavedKey};
use super::restore::REPLY_TIMEOUT;
use crate::connection::node::{Node, Pipeline};

/// What a crash of this machine can lose.
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// A server that is over `maxmemory` refuses RESTORE itself.
const RESTORE_ANYWAY: &[u8] =
    b"#!lua flags=allow-oom\nreturn redis.call('RESTORE', KEYS[1], unpack(ARGV))";

pub struct BackupWriter {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    file: File,
    /// Of the whole records.
    len: u64,
    keys: u64,
    db: Option<u32>,
    synced: Instant,
}

impl State {
    /// A failure leaves no part of a record behind, since `redis-cli --pipe` would wait for the rest.
    fn append(&mut self, bytes: &[u8], syncs: bool) -> std::io::Result<()> {
        let mut written = self.file.write_all(bytes);
        if written.is_ok() && syncs {
            written = self.file.sync_data();
            self.synced = Instant::now();
        }
        match written {
            Ok(()) => self.len += bytes.len() as u64,
            Err(_) => {
                let _ = self.file.set_len(self.len);
                self.db = None;
            }
        }
        written
    }
}

impl BackupWriter {
    pub fn check_path(path: &Path) -> Result<()> {
        let shown = path.display();
        ensure!(
            path.symlink_metadata().is_err(),
            "{shown} exists, and a backup overwrites nothing. Give --backup another name"
        );
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        ensure!(folder.is_none_or(Path::is_dir), "the folder of {shown} does not exist");
        Ok(())
    }

    pub fn create(path: &Path) -> Result<Self> {
        Self::check_path(path)?;
        // At a limit on file sizes, a write must fail instead of ending the process.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        let file = File::options().append(true).create_new(true).mode(0o600).open(path);
        let file = file.with_context(|| format!("cannot make {}", path.display()))?;
        let state = State { file, len: 0, keys: 0, db: None, synced: Instant::now() };
        let backup = Self { path: path.into(), state: Mutex::new(state) };
        let written = backup.state().append(&format::header(), true);
        if let Err(cause) = written {
            let error = backup.failure(&cause);
            backup.discard();
            return Err(anyhow!(error));
        }
        Ok(backup)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn failure(&self, cause: &std::io::Error) -> String {
        format!("cannot write to {}: {cause}", self.path.display())
    }

    pub fn keys(&self) -> u64 {
        self.state().keys
    }

    fn save(&self, keys: &[SavedKey]) -> std::io::Result<()> {
        let state = &mut *self.state();
        let records = format::records(keys, &mut state.db);
        state.append(&records, state.synced.elapsed() >= SYNC_PERIOD)?;
        state.keys += keys.len() as u64;
        Ok(())
    }

    /// For keys that have just been deleted from the node's selected database.
    pub fn save_or_put_back(&self, node: &mut Node, keys: &[SavedKey]) -> Result<()> {
        let Err(cause) = self.save(keys) else { return Ok(()) };
        let failure = self.failure(&cause);
        let mut left: Vec<_> = keys.iter().collect();
        for head in [&[&b"RESTORE"[..]][..], &[b"EVAL", RESTORE_ANYWAY, b"1"]] {
            left = put_back(node, head, left);
        }
        Err(match left.len() {
            0 => anyhow!("{failure}. The keys that did not fit in it were put back"),
            lost => anyhow!("{failure}. {lost} keys could not be put back, and are lost"),
        })
    }

    /// For a run that failed before any key went, so that the name can be used again.
    pub fn discard(self) {
        let _ = std::fs::remove_file(&self.path);
    }

    pub fn finish(self) -> Result<()> {
        let written = self.state().append(&format::trailer(), true);
        written.map_err(|cause| anyhow!(self.failure(&cause)))
    }
}

/// Returns the keys that the server did not take. One that has been written since needs no putting back.
fn put_back<'k>(node: &mut Node, head: &[&[u8]], keys: Vec<&'k SavedKey>) -> Vec<&'k SavedKey> {
    let mut pipeline = Pipeline::default();
    keys.iter().for_each(|key| key.add_command(head, &mut pipeline));
    let Ok((answers, _)) = node.exchange_within(REPLY_TIMEOUT, &pipeline) else { return keys };
    let refused = keys
        .into_iter()
        .zip(answers)
        .filter(|(_, answer)| answer.as_ref().is_err_and(|words| !words.contains("BUSYKEY")));
    refused.map(|(key, _)| key).collect()
}
