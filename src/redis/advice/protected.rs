//! The bytes of the protected keys, for INFO and its alert.

use super::unevictable::{Progress, Unevictable};
use crate::redis::api::Ctx;
use crate::redis::keyspace::Dataset;
use crate::scope::{Glob, OwnedKey};
use crate::sketch::Outliers;

#[derive(Default)]
pub struct ProtectedBytes {
    /// From the last measurement.
    pub bytes: u64,
    /// `None` while no pattern is protected.
    measurement: Option<Unevictable>,
}

impl ProtectedBytes {
    pub fn configure(&mut self, patterns: &[Glob]) {
        if patterns.is_empty() {
            *self = Self::default();
            return;
        }
        self.measurement = Some(Unevictable::new(false));
    }

    /// Returns whether there is more to do at once.
    #[inline]
    pub fn measure(
        &mut self,
        ctx: Ctx<'_>,
        dataset: &mut Dataset,
        giants: &mut Outliers<OwnedKey>,
        ends_us: u64,
    ) -> bool {
        let Some(measurement) = &mut self.measurement else { return false };
        let progress = measurement.step(ctx, dataset, giants, ends_us);
        if let Progress::Measured { bytes, .. } = progress {
            self.bytes = bytes;
        }
        matches!(progress, Progress::Measuring)
    }
}
