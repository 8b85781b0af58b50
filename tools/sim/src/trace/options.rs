//! How a trace is to be read.

/// The server's own limit on a value.
pub(super) const MAX_SIZE: u64 = 512 << 20;
pub(super) const MAX_KEYS: u64 = 100_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A key on each line
    Keys,
    /// CSV or TSV with a header
    Table,
    /// libCacheSim's oracleGeneral
    Oracle,
    /// The output of redis-cli MONITOR
    Monitor,
    /// JSON Lines
    Json,
    /// A web server's common or combined log
    AccessLog,
    /// Twitter's cache traces
    Twitter,
    /// Time, key and size, split by spaces
    Webcachesim,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct ReadOptions {
    /// The traces' format, where it cannot be told from their content
    #[arg(long)]
    pub format: Option<Format>,
    /// The name of the key column or field [default: the one named like a key]
    #[arg(long)]
    pub key_column: Option<String>,
    /// The name of the size column or field [default: the one named like a size]
    #[arg(long)]
    pub size_column: Option<String>,
    /// Take every row of a table for one read, whatever its operation and count
    #[arg(long)]
    pub all_reads: bool,
    /// Use only the first N requests
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub requests: Option<u64>,
    /// Refuse a trace of more distinct keys than this [default and most: 100000000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MAX_KEYS))]
    pub max_keys: Option<u64>,
    /// Give every value this many bytes
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(1..=MAX_SIZE as i64))]
    pub value_size: Option<u32>,
}
