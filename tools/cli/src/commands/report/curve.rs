//! A primary's curve, those of several as one, and reading between the points.

use anyhow::Result;

use crate::connection::node::Reply;

/// Counted since its caches were warm, or if they are not yet, from the start.
#[derive(Debug, Clone, Copy, Default)]
pub struct Point {
    pub limit: f64,
    pub adaptive: f64,
    pub lru: f64,
    pub is_warm: bool,
    /// The bytes that adaptive would fetch after misses, over those that are now.
    pub bytes_ratio: Option<f64>,
}

#[derive(Clone, Default)]
pub struct Curve {
    pub reads: f64,
    pub miss_ratio: f64,
    pub limit: f64,
    /// What it has charged to every limit.
    pub unevictable_bytes: f64,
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
    pub fn parse(reply: &Reply) -> Result<Self> {
        let points = reply.field("points")?.items().map(|point| {
            let warm =
                point.optional_number("warm_adaptive")?.zip(point.optional_number("warm_lru")?);
            let (adaptive, lru) = warm.unwrap_or((point.number("adaptive")?, point.number("lru")?));
            // An older module does not give it.
            let bytes_ratio = point.optional_number("warm_bytes_ratio").ok().flatten();
            let limit = point.number("limit")?;
            Ok(Point { limit, adaptive, lru, is_warm: warm.is_some(), bytes_ratio })
        });
        Ok(Self {
            reads: reply.number("reads")?,
            miss_ratio: reply
                .optional_number("warm_miss_ratio")?
                .unwrap_or(reply.number("miss_ratio")?),
            limit: reply.number("limit")?,
            unevictable_bytes: reply.number("unevictable_bytes")?,
            points: points.collect::<Result<_>>()?,
        })
    }

    /// Limits add up, and miss ratios count by their reads. `None` without points.
    pub fn merged(curves: &[Self]) -> Option<Self> {
        let reads = curves.iter().map(|curve| curve.reads).sum::<f64>();
        let empty = Point { is_warm: reads > 0.0, ..Point::default() };
        let mut all =
            Self { reads, points: vec![empty; curves.first()?.points.len()], ..Self::default() };
        for curve in curves {
            let weight = curve.reads / reads.max(1.0);
            all.miss_ratio += weight * curve.miss_ratio;
            all.limit += curve.limit;
            all.unevictable_bytes += curve.unevictable_bytes;
            for (point, own) in all.points.iter_mut().zip(&curve.points) {
                point.limit += own.limit;
                point.adaptive += weight * own.adaptive;
                point.lru += weight * own.lru;
                // A shard that nobody reads from changes nothing.
                point.is_warm &= own.is_warm || curve.reads == 0.0;
            }
        }
        (!all.points.is_empty()).then_some(all)
    }

    fn warm_points(&self) -> &[Point] {
        &self.points[..self.points.iter().take_while(|point| point.is_warm).count()]
    }

    /// A figure of the points, at a limit between two of them. `None` outside the warm points.
    fn between(&self, limit: f64, figure: fn(&Point) -> Option<f64>) -> Option<f64> {
        // Limits are rounded to bytes.
        let holds = |pair: &&[Point]| (pair[0].limit - 2.0..=pair[1].limit + 2.0).contains(&limit);
        let [low, high] = self.warm_points().windows(2).find(holds)? else { return None };
        let share = (limit / low.limit).ln() / (high.limit / low.limit).ln();
        Some(figure(low)? + share * (figure(high)? - figure(low)?))
    }

    /// The adaptive policy's miss ratio.
    pub fn adaptive_at(&self, limit: f64) -> Option<f64> {
        self.between(limit, |point| Some(point.adaptive))
    }

    pub fn bytes_ratio_at(&self, limit: f64) -> Option<f64> {
        self.between(limit, |point| point.bytes_ratio)
    }

    /// The least memory at which a policy misses no more than `goal`. `None` if no point is warm.
    pub fn needed(&self, goal: f64, misses: fn(&Point) -> f64) -> Option<Needed> {
        let points = self.warm_points();
        // Rounding must not hide a curve that is flat at the present ratio.
        let goal = goal + 1e-9;
        Some(match points.iter().position(|point| misses(point) <= goal) {
            None => Needed::MoreThan(points.last()?.limit),
            Some(0) => Needed::AtMost(points[0].limit),
            Some(at) => {
                let (low, high) = (&points[at - 1], &points[at]);
                let share = (misses(low) - goal) / (misses(low) - misses(high));
                Needed::About(low.limit * (high.limit / low.limit).powf(share))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_between_its_warm_points_and_not_beyond_them() {
        let points = [(100.0, 0.4), (400.0, 0.2), (1600.0, 0.05)];
        let point = |(limit, adaptive)| Point {
            limit,
            adaptive,
            lru: 0.5,
            is_warm: limit < 1000.0,
            bytes_ratio: None,
        };
        let curve = Curve { points: points.map(point).into(), ..Curve::default() };
        let needed = |goal| curve.needed(goal, |point| point.adaptive).unwrap();
        assert!(matches!(needed(0.3), Needed::About(limit) if limit.round() == 200.0));
        assert_eq!([needed(0.45), needed(0.1)], [Needed::AtMost(100.0), Needed::MoreThan(400.0)]);
        assert_eq!(
            [1.0, 200.0, 999.0]
                .map(|limit| curve.adaptive_at(limit).map(|ratio| (ratio * 100.0).round())),
            [None, Some(30.0), None]
        );
    }
}
