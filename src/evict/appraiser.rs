//! A key's rank in one budget. Waste goes first and needs no comparing; then keys go by their
//! policy's rank; recent keys go last, oldest first.

use super::host::{Host, Sample, has_expired};
use super::judge::{Judge, Spared};
use super::recent::Recent;
use crate::policy::{Assessment, Rank, Recency, Usage};

pub(super) const WASTE: Rank = Rank { tier: 0, value: f64::NEG_INFINITY };
/// The adaptive policy, which alone spares recent keys, ranks all others in tier 0.
pub(super) const RECENT_TIER: u8 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Expired, or larger than the whole budget.
    Waste,
    Ordinary,
    Recent,
}

/// Ranks a budget's keys: its judge, and the rules that only budgets have.
#[derive(Clone)]
pub(super) struct Appraiser {
    pub judge: Judge,
    /// A key of more bytes can never fit.
    pub capacity: f64,
    pub recent: Option<Recent>,
}

impl Appraiser {
    #[inline]
    pub fn is_recent(&self, recency: Recency, bytes: u64) -> bool {
        self.recent.as_ref().is_some_and(|recent| recent.spares(recency, bytes))
    }

    /// Whether the cutoff of the recent share may rest on a key.
    #[inline]
    pub fn may_count(&self, recency: Option<Recency>) -> bool {
        self.recent.as_ref().is_some_and(|recent| recency.is_none_or(|place| recent.counts(place)))
    }

    #[inline]
    pub fn appraise(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        usage: &Usage<'_>,
    ) -> Result<(Assessment, Standing, Option<Recency>), Spared> {
        if has_expired(&sample.facts, host) && !sample.facts.protected {
            return Ok((Assessment { rank: WASTE, mark: 0 }, Standing::Waste, None));
        }
        let found = self.judge.assess(sample, host, usage)?;
        let bytes = sample.facts.bytes.unwrap_or(0);
        if bytes as f64 > self.capacity {
            return Ok((Assessment { rank: WASTE, mark: 0 }, Standing::Waste, None));
        }
        let Some(recent) = &self.recent else { return Ok((found, Standing::Ordinary, None)) };
        let recency = usage.recency();
        if !recent.spares(recency, bytes) {
            return Ok((found, Standing::Ordinary, Some(recency)));
        }
        let rank = Rank { tier: RECENT_TIER, value: recency.earliest };
        Ok((Assessment { rank, ..found }, Standing::Recent, Some(recency)))
    }
}
