//! Backups of deleted keys: writing one as they go, and `restore`.

mod format;
pub mod restore;
mod writer;

pub use format::{SavedKey, Usage};
pub use writer::BackupWriter;

use anyhow::{Result, bail};

use crate::commands::keyspace::probe;
use crate::connection::node::Node;

/// DUMP of a key this large holds the server for up to a second.
const MAX_KEY_BYTES: u64 = 64 << 20;

/// The bytes of keys that one reply can safely bring. A server closes a connection whose reply is over
/// its limit, and by then those keys have gone.
pub fn largest_reply(node: &mut Node) -> Result<u64> {
    if let Some(words) = probe(node, &[b"DUMP"], &[])? {
        bail!("{} refuses DUMP ({words}), which --backup needs", node.address);
    }
    // Against maxmemory-clients. Not every server or user has it.
    let _ = node.ask(&["CLIENT", "NO-EVICT", "ON"]);
    let name = "client-output-buffer-limit";
    let reply = node.ask(&["CONFIG", "GET", name]).and_then(|reply| reply.field(name));
    let limits = reply.map_or(String::new(), |limits| limits.text());
    let hard_and_soft = limits.split(' ').skip_while(|&word| word != "normal").skip(1).take(2);
    let given = hard_and_soft.filter_map(|word| word.parse().ok()).filter(|&bytes| bytes > 0);
    Ok(given.map(|bytes: u64| bytes / 2).fold(MAX_KEY_BYTES, u64::min))
}
