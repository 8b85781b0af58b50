//! APPROX.FAMILIES: a quick pass to find the largest keys, which a sample would miss, then the sample.

use super::replies::families_reply;
use crate::advisor::families::Census;
use crate::evict::SizeJob;
use crate::redis::api::Reply;
use crate::redis::keyspace::Keyspace;
use crate::redis::server::acl::Visibility;
use crate::scope::{Glob, OwnedKey, Scope};
use crate::sketch::Outliers;
use crate::syntax::FamiliesRequest;

pub const SAMPLED_KEYS: u64 = 20_000;
/// The pass takes about a second for each million.
const MAX_SEARCHED_KEYS: u64 = 20_000_000;

pub struct FamiliesJob {
    /// `None` once it is done, or if it is not needed.
    pub search: Option<SizeJob>,
    pub scan: SizeJob,
    census: Census,
    visibility: Visibility,
    request: FamiliesRequest,
    /// The share of the reads for which the real cache was compared with a simulated one.
    compared_share: f64,
}

impl FamiliesJob {
    pub fn new(
        scope: &Scope,
        request: FamiliesRequest,
        (census, compared_share): (Census, f64),
        visibility: Visibility,
        searches: bool,
    ) -> Self {
        let search = searches.then(|| SizeJob::new(scope.clone(), None, None));
        let scan = SizeJob::new(scope.clone(), Some(SAMPLED_KEYS), None);
        Self { search, scan, census, visibility, request, compared_share }
    }

    /// Returns whether the job is done. The search needs only rough sizes.
    pub fn step(
        &mut self,
        host: &mut Keyspace<'_>,
        giants: &mut Outliers<OwnedKey>,
        ends_us: u64,
    ) -> bool {
        if let Some(search) = &mut self.search {
            if search.step(host, giants, ends_us) || search.scanned() >= MAX_SEARCHED_KEYS {
                self.search = None;
            }
            return false;
        }
        self.scan.step_sampling(host, giants, ends_us, |shown| match shown {
            Some((sample, bytes, is_giant)) => {
                self.census.note_key(sample.key, bytes, sample.expires(), is_giant)
            }
            None => self.census.restart(),
        })
    }

    pub fn reply(&self) -> Reply {
        let may_see = |pattern: &[u8]| self.visibility.covers(Glob::new(pattern).ok().as_ref());
        let mut families = self.census.list(self.scan.scale(), may_see);
        families.truncate(self.request.count);
        let largest = self.request.with_keys.then_some(&self.census.largest);
        families_reply(&families, largest, self.compared_share)
    }
}
