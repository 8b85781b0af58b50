//! Backups of deleted keys: writing one as they go, and `restore`.

mod format;
pub mod restore;
mod writer;

pub use format::{SavedKey, Usage};
pub use writer::BackupWriter;

/// DUMP of a key this large holds the server for up to a second.
pub const MAX_KEY_BYTES: u64 = 64 << 20;
