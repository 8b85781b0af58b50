//! A scan over several databases at once. Each goes at a pace in proportion to its size, so that
//! a stretch of the whole is a fair sample of all of them.

use crate::redis::api::Cursor;

#[derive(Default)]
pub struct Pass {
    lanes: Vec<Lane>,
}

pub(super) struct Lane {
    pub db: u32,
    pub cursor: Cursor,
    /// The share of the database visited.
    pub progress: f64,
    pub finished: bool,
}

impl Pass {
    pub(super) fn clear(&mut self) {
        self.lanes.clear();
    }

    pub(super) fn is_over(&self) -> bool {
        self.lanes.iter().all(|lane| lane.finished)
    }

    /// Begins a pass over the given databases, in ascending order.
    pub(super) fn open(&mut self, databases: impl Iterator<Item = u32>) {
        self.lanes.iter_mut().for_each(|lane| (lane.finished, lane.progress) = (true, 0.0));
        for db in databases {
            match self.lanes.binary_search_by_key(&db, |lane| lane.db) {
                Ok(at) => self.lanes[at].finished = false,
                Err(at) => self
                    .lanes
                    .insert(at, Lane { db, cursor: Cursor::new(), progress: 0.0, finished: false }),
            }
        }
    }

    pub(super) fn hindmost(&mut self) -> Option<&mut Lane> {
        let live = self.lanes.iter_mut().filter(|lane| !lane.finished);
        live.min_by(|a, b| a.progress.total_cmp(&b.progress))
    }
}
