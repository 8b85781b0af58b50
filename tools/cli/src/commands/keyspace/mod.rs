//! Reading a primary's keys with the server's own commands, where there is no module to ask.
//!
//! The rules: nothing here counts as a use of a key. No round trip holds the server for much over a
//! millisecond. Memory does not grow with the number of keys.

mod clock;
mod progress;
mod reader;
mod walk;

pub use clock::{Clock, LfuEvidence};
pub use progress::Progress;
pub use reader::{Abilities, Facts, Reader, Sizes, is_redirect, probe, without_arguments};
pub use walk::{Walk, databases};

use anyhow::{Context, Result};

use crate::connection::node::Node;

const PRIMARIES_AT_ONCE: usize = 64;

/// Does the work on all primaries together, each with its own state. An error names its primary,
/// and stops the others.
pub fn on_each<S: Send>(
    primaries: &mut [Node],
    states: &mut [S],
    progress: &Progress,
    work: impl Fn(&mut Node, &mut S) -> Result<()> + Sync,
) -> Result<()> {
    let work = &work;
    let mut pairs: Vec<_> = primaries.iter_mut().zip(states).collect();
    pairs.chunks_mut(PRIMARIES_AT_ONCE).try_for_each(|wave| {
        std::thread::scope(|scope| {
            let threads = wave.iter_mut().map(|(node, state)| {
                scope.spawn(move || {
                    work(node, state)
                        .inspect_err(|_| progress.stop())
                        .with_context(|| node.address.clone())
                })
            });
            Vec::from_iter(threads)
                .into_iter()
                .try_for_each(|thread| thread.join().expect("the work does not panic"))
        })
    })
}
