//! How much the overall budget could evict, found without evicting anything.

use super::Budgets;
use crate::evict::{Batch, Host, Stats};
use crate::policy::{History, Usage};
use crate::scope::Key;

impl Budgets {
    /// Scans from the start of a pass until it has met `bytes` of keys that may go, the pass ends
    /// or the deadline comes. Returns the bytes that it met.
    pub(crate) fn find_evictable(
        &self,
        host: &mut impl Host,
        history: Option<&History>,
        totals: &mut Stats,
        bytes: u64,
        deadline_us: u64,
    ) -> u64 {
        let Some(overall) = self.quotas.get(self.named) else { return 0 };
        let mut above_reserve: Vec<_> = self.quotas[..self.named]
            .iter()
            .map(|quota| match quota.reserve {
                0 => f64::INFINITY,
                reserve => quota.ledger.bytes - reserve as f64,
            })
            .collect();
        let (mut batch, mut found) = (Batch::default(), 0);
        let wanted = |key: Key<'_>| overall.spec.scope.names(key);
        loop {
            let scanned = batch.refill(history, |batch| host.scan(&wanted, batch));
            totals.sampled_keys += batch.len() as u64;
            for mut sample in batch.samples().filter(|sample| wanted(sample.key)) {
                let usage = Usage::of(sample.hash, &sample.facts, history);
                if overall.chooser.appraise(&mut sample, host, &usage).is_err() {
                    continue;
                }
                let (size, mut holders) = (sample.bytes(host), self.holders(sample.key));
                holders.retain(|&mut at| self.quotas[at].counts(&sample));
                if holders.iter().all(|&at| above_reserve[at] >= size as f64) {
                    holders.iter().for_each(|&at| above_reserve[at] -= size as f64);
                    found += size + host.overhead(&sample.facts);
                }
            }
            if found >= bytes || scanned.wrapped || host.elapsed_us() >= deadline_us {
                return found;
            }
        }
    }
}
