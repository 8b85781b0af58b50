//! The module's command arguments and config strings, parsed with no server in sight.
//! Public for the fuzz targets and the tools only: this is not part of the Rust API.

mod advice;
mod amounts;
mod args;
mod budget;
pub mod config_file;
mod configs;
mod jobs;
mod load;
mod named;
mod numbers;
mod purge;
mod settings;
mod text;

pub use advice::{CurveRequest, FamiliesRequest, parse_curve, parse_families};
pub use amounts::{Level, bytes_amount, typed_bytes, typed_ms};
pub use args::policy_named;
pub use budget::{Budget, parse_budget};
pub use configs::TEXTS;
pub use jobs::{Amount, CutoffRequest, SizeRequest, parse_cutoff, parse_evict, parse_size};
pub use load::{Defaults, parse_load_arguments};
pub use named::{Named, after_names, parse_named_evict, parse_named_size};
pub use numbers::{NUMBERS, Number, Numbers};
pub use purge::{Purge, PurgeGoal, parse_purge};
pub use settings::{Settings, Tracking};
pub use text::{percent_encoded, quoted, shown, split_entries};

/// A message for the user, in printable ASCII, without the `ERR` in front.
pub type Refusal = String;
