//! The share of the reads that replicas serve now.

use std::time::Duration;

use crate::connection::leads::has_stepped_down;
use crate::connection::node::{Info, Node};

const WINDOW: Duration = Duration::from_secs(1);
/// A smaller share is taken for monitoring's.
const NOTABLE_SHARE: f64 = 0.02;
/// With fewer reads than this in the window, the deployment is at rest and its history must tell.
const LEAST_IN_WINDOW: f64 = 200.0;
const LEAST_IN_HISTORY: f64 = 1000.0;

fn reads(info: &Info) -> f64 {
    info.number("keyspace_hits") + info.number("keyspace_misses")
}

fn counts(nodes: &mut [Node]) -> Option<Vec<f64>> {
    nodes.iter_mut().map(|node| Some(reads(&node.read_info(&["stats"]).ok()?))).collect()
}

/// `None` unless it is notable. It takes a second if any replica has ever served a read.
pub fn replica_read_share(nodes: &mut [Node]) -> Option<f64> {
    if nodes.iter().all(|node| node.is_primary() || reads(&node.info) == 0.0) {
        return None;
    }
    let before = counts(nodes)?;
    std::thread::sleep(WINDOW);
    let recent: Vec<_> = counts(nodes)?.iter().zip(before).map(|(now, then)| now - then).collect();
    let all: f64 = recent.iter().sum();
    let share = if all >= LEAST_IN_WINDOW {
        let of_replicas = nodes.iter().zip(&recent).filter(|(node, _)| !node.is_primary());
        of_replicas.map(|(_, reads)| reads).sum::<f64>() / all
    } else {
        // An old primary's counts are from before the failover.
        let replicas = nodes.iter().filter(|node| !node.is_primary() && !has_stepped_down(node));
        let on_replicas: f64 = replicas.map(|node| reads(&node.info)).sum();
        if on_replicas < LEAST_IN_HISTORY {
            return None;
        }
        on_replicas / nodes.iter().map(|node| reads(&node.info)).sum::<f64>()
    };
    (share >= NOTABLE_SHARE).then_some(share)
}
