//! The primaries' curves as one, and reading between its points.

use crate::node::Reply;

#[derive(Debug, Clone, Copy, Default)]
pub struct Point {
    pub limit: f64,
    pub adaptive: f64,
    pub lru: f64,
}

pub struct Curve {
    pub reads: f64,
    pub miss_ratio: f64,
    pub limit: f64,
    pub reliable: bool,
    /// Never empty.
    pub points: Vec<Point>,
}

/// The memory at which a policy misses as much as some other does.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Needed {
    AtMost(f64),
    About(f64),
    MoreThan(f64),
}

impl Curve {
    /// Limits add up, and miss ratios count by their reads. `None` without points.
    pub fn merged(replies: &[Reply]) -> Option<Self> {
        let sum = |field| replies.iter().map(|reply| reply.number(field)).sum::<f64>();
        let (reads, mut miss_ratio, mut points) = (sum("reads"), 0.0, Vec::<Point>::new());
        for reply in replies {
            let weight = reply.number("reads") / reads.max(1.0);
            miss_ratio += weight * reply.number("miss_ratio");
            let own: Vec<_> = reply.field("points").items().collect();
            points.resize(points.len().max(own.len()), Point::default());
            for (point, own) in points.iter_mut().zip(own) {
                point.limit += own.number("limit");
                point.adaptive += weight * own.number("adaptive");
                point.lru += weight * own.number("lru");
            }
        }
        // A shard that nobody reads from changes nothing.
        let reliable = reads > 0.0
            && replies
                .iter()
                .all(|reply| reply.number("reliable") == 1.0 || reply.number("reads") == 0.0);
        (!points.is_empty()).then(|| Self {
            reads,
            miss_ratio,
            limit: sum("limit"),
            reliable,
            points,
        })
    }

    /// The adaptive policy's miss ratio.
    pub fn adaptive_at(&self, limit: f64) -> f64 {
        let after =
            self.points.partition_point(|point| point.limit < limit).min(self.points.len() - 1);
        let (low, high) = (self.points[after.saturating_sub(1)], self.points[after]);
        let share = if after == 0 {
            0.0
        } else {
            ((limit / low.limit).ln() / (high.limit / low.limit).ln()).min(1.0)
        };
        low.adaptive + share * (high.adaptive - low.adaptive)
    }

    /// The least memory at which a policy misses no more than `goal`.
    pub fn needed(&self, goal: f64, misses: fn(&Point) -> f64) -> Needed {
        // Rounding must not hide a curve that is flat at the present ratio.
        let goal = goal + 1e-9;
        match self.points.iter().position(|point| misses(point) <= goal) {
            None => Needed::MoreThan(self.points[self.points.len() - 1].limit),
            Some(0) => Needed::AtMost(self.points[0].limit),
            Some(at) => {
                let (low, high) = (&self.points[at - 1], &self.points[at]);
                let share = (misses(low) - goal) / (misses(low) - misses(high));
                Needed::About(low.limit * (high.limit / low.limit).powf(share))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_between_its_points_and_not_beyond_them() {
        let points = [(100.0, 0.4), (400.0, 0.2)].map(|(limit, adaptive)| Point {
            limit,
            adaptive,
            lru: 0.5,
        });
        let curve = Curve {
            reads: 1.0,
            miss_ratio: 0.0,
            limit: 400.0,
            reliable: true,
            points: points.into(),
        };
        let needed = |goal| curve.needed(goal, |point| point.adaptive);
        assert!(matches!(needed(0.3), Needed::About(limit) if limit.round() == 200.0));
        assert_eq!([needed(0.45), needed(0.1)], [Needed::AtMost(100.0), Needed::MoreThan(400.0)]);
        assert_eq!(
            [1.0, 200.0, 999.0].map(|limit| (curve.adaptive_at(limit) * 100.0).round()),
            [40.0, 30.0, 20.0]
        );
    }
}
